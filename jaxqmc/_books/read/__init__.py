"""From a file to trades. Start at `load`."""
