"""Convex generators of the Bregman divergences."""
