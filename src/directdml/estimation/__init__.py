"""Folds, cross-fitting and targeting, for any stages."""
