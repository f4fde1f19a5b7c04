"""Columns, gaps and encoding: a frame becomes arrays, once."""
