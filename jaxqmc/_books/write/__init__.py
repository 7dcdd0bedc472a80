"""Results as tables, JSON, CSV and workbooks."""
