"""What only a fit with random effects can be asked."""
