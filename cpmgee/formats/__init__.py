"""`Table` and its kin, with one writer for each format. They know nothing of fits."""
