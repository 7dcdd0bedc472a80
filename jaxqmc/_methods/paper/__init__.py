"""The paper's methods, regression and LT, for a product under a model."""
