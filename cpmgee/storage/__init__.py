"""Saved fits: a `Fit` to a file and back."""
