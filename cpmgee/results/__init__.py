"""The public classes: docstrings, and short calls to questions, tables and figures."""
