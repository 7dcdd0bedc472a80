"""Bytes, cells, dates and numbers, as people write them."""
