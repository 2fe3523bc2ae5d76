"""A run: rounds of sampling over a team, saved as it goes."""
