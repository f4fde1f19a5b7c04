"""Learners of γ and α within the levels of fixed effects."""
