"""Suites that compare with a peer which should give the same number."""
