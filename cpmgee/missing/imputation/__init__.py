"""Multiple imputation of missed visits, from a cumulative probability model for each visit."""
