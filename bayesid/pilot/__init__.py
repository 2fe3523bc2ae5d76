"""A short exploration before sampling, so that the user has nothing to tune."""
