"""Drivers for real instruments, over PyVISA."""
