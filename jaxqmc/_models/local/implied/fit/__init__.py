"""Smiles that are free of arbitrage, from quotes that are not: a repair, or a smooth fit inside the spreads."""
