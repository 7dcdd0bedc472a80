"""Between quotes and models: prices with no sampling, implied volatilities, and the fit of a model."""
