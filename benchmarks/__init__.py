"""Benchmarks of directdml beside its peers. Run `python -m benchmarks --help`."""
