"""Waveforms that labdsp did not make: `ofdm`, whose frame is found in them, and `none`."""
