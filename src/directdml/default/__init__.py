"""The automatic recipe. Start reading at `recipe.py`."""
