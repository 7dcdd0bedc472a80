"""Integrals over one standard normal in closed form, for preintegration."""
