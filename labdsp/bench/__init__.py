"""The bench: its file, levels and calibration, and the simulated bench."""
