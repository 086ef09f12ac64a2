"""Answers drawn: the marks, and one function for each figure."""
