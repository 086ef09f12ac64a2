"""The estimators: their slope equations and their choice of the working correlation."""
