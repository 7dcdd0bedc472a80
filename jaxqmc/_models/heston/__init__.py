"""Heston's stochastic volatility."""
