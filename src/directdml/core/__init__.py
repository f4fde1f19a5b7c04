"""Array-level building blocks that every learner shares."""
