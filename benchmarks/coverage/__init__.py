"""Suites that measure how often confidence intervals hold the truth."""
