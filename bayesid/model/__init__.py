"""The model as SymPy expressions, with its parameters and priors."""
