"""Measured records: reading files, checking them, and interpolating inputs."""
