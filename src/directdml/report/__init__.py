"""Results, and their summaries, plots and exports."""
