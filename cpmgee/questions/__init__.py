"""What can be asked of a fit. Each question is a function of one, and returns numbers."""
