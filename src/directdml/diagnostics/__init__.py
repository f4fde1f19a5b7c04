"""Balance, overlap, and checks of the assumptions."""
