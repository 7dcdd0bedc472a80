"""Models that are made of others."""
