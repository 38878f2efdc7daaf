"""Figures, tables and pages."""

FEC_LIMIT_BER = 3.8e-3
"""The usual threshold of hard-decision FEC with 7 % overhead."""
