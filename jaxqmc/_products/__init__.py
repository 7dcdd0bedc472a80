"""Products: from paths to cash flows."""
