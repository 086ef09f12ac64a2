"""Covariances, resampling and conditional quantities, all on the solver's scale."""
