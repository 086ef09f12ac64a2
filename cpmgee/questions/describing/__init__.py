"""Questions that describe a study by its ranks: the rank ICC, and concordance."""
