"""What the tasks give back, one kind of result a file."""
