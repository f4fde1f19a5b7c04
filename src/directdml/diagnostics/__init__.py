"""Balance, overlap and sensitivity."""
