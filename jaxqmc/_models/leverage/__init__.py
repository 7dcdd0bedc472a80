"""A leverage function, which makes a model with a random variance or a random rate reprice quotes."""
