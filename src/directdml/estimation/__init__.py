"""Cross-fitting, targeting, scores and inference."""
