"""Local volatility, and the surfaces that it takes."""
