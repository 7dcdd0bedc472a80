"""From files and DataFrames of listed options to their quotes."""
