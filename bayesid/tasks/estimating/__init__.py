"""Tasks that learn from a record."""
