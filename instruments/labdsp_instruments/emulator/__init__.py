"""The instruments as SCPI servers on loopback. No code is shared with the drivers."""
