"""Market data that every model shares: curves, correlations and calendars."""
