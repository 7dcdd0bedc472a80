"""A model on a time grid: which steps it takes, the loop over them, and the coarser steps that measure bias."""
