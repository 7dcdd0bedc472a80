"""Contracts with a right to exercise early. `jaxqmc._exercise` finds out when to use it."""
