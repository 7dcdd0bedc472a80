"""Early exercise: the fit of a policy, its control variate and its bias. Start at `rights`."""
