"""Swaps, caps and swaptions."""
