"""`greeks`, and the estimates of gamma behind it."""
