"""Regressions of the outcome on the treatment and the covariates."""
