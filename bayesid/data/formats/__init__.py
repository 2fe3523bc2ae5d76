"""One kind of file to a module. Each says what its file holds, and knows nothing of models."""
