"""Decoding many captures: batches, workers and the stored results."""
