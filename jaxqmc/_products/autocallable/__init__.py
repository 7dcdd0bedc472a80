"""Autocallable notes: the contract, and its cash flows."""
