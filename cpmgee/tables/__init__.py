"""Answers laid out for a reader: labels, the summary and a journal's tables."""
