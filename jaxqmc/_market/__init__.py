"""Market data that every model shares: curves, dividends, correlations and calendars."""
