"""The sparse engine: likelihood, arrowhead solves, Newton and cluster influence."""
