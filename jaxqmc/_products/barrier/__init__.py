"""Barriers: the contract, and its cash flows under each kind of monitoring."""
