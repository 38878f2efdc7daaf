"""The channel, the noise and the phase, from known symbols and then from decisions."""
