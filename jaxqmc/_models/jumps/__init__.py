"""Diffusions with jumps at Poisson times."""
