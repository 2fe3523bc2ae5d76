"""Tasks that come before a study."""
