"""The notation of a study file: formulas and distributions, from text to SymPy to source code."""
