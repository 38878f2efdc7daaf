"""Figures of merit and their statistics."""
