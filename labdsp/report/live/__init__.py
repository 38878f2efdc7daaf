"""The live view: a local page on a folder's results, which only ever reads."""
