"""Saved fits as results: `load`, and pickling."""
