"""The format of a saved fit: a `Fit` to a file and back."""
