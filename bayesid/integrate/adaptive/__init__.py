"""The adaptive integrator."""
