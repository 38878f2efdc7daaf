"""Forward error correction. Every code is a `block_code.BlockCode`."""
