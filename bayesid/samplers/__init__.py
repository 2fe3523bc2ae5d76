"""Markov chains over a log-density. Nothing here knows of filters or of MPI."""
