"""Stored results, their summaries and their pictures."""
