"""The papers' experiments. Each is a file in `bayesid/experiments`, run through the public API."""
