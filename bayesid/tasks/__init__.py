"""What a user can ask for, one task a file. `bayesid/__init__.py` lists them."""
