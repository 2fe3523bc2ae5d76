"""The choice of a likelihood."""
