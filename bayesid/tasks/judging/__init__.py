"""Tasks that say whether to trust an answer or a method."""
