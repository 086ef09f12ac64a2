"""Checks of a GEE fit, one to a file, and the cautions that its summary shows."""
