"""Sharing work among processes: workers on a laptop, and ranks under an MPI launcher."""
