"""Tasks that run a model without measurements."""
