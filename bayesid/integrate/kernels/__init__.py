"""The generated source of a model's steps."""
