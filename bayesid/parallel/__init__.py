"""Sharing work among processes: forked ones on a laptop, and ranks under an MPI launcher."""
