"""Simulations and timings. Each writes its tables under docs/results."""
