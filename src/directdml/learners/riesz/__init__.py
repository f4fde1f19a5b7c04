"""The Riesz risk, its solver, and one learner per file."""
