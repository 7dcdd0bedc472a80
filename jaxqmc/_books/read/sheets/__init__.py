"""Books with a row for each trade: CSV files, workbooks and DataFrames."""
