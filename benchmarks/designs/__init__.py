"""Simulated and public data whose true answers are known."""
