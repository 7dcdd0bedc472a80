"""Models of the short rate, which have no assets."""
