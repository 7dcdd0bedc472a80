"""The default method. `fit` is its usual form."""
