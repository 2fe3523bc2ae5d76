"""Machine code for a model: generated, compiled by Numba, and cached on disk."""
