"""Procedures, and the runner that takes their captures."""
