"""Further questions put to a finished fit: subgroups, effect functions, policies, sensitivity."""
