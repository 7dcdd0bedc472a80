"""The derivative of the mean of a function that jumps. Start at `terms`."""
