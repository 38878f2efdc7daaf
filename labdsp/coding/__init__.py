"""Constellations, polarization-time codes and their detectors."""
