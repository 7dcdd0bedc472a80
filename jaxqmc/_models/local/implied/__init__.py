"""From quoted implied volatilities to a smooth surface without arbitrage, and its local volatility."""
