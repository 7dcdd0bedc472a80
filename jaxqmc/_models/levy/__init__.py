"""Brownian motion on a random clock."""
