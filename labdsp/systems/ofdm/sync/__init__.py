"""Where the frames lie in a record: carrier, dispersion, timing and clock."""
