"""One OFDM frame type and its receiver, for `pt-ofdm` and for imported waveforms."""
