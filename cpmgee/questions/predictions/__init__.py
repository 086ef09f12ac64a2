"""Means, quantiles and probabilities at given rows, and their contrasts."""
