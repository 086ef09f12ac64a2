"""The same quantities averaged over a population, and their comparisons."""
