"""How any result is laid out in a file."""
