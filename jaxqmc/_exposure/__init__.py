"""Paths for the user, and what a netting set will be worth on them."""
