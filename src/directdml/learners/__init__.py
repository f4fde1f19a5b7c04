"""The learners of both nuisance functions."""
