"""Joining a fit with a model of survival, and what only such a fit is asked."""
