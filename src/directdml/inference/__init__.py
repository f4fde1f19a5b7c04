"""From row scores to influence values, and from those to errors, intervals and bands."""
