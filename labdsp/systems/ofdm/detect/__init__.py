"""Decisions on the data, and their comparison with the payload."""
