"""Estimates with their labels: tests, predictions, tables, checks, plots and files."""
