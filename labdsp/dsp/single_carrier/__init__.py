"""From a raw single-carrier record to two samples a symbol at baseband."""
