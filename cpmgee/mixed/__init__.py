"""The likelihood with normal random effects: its quadrature, its maximum and its information."""
