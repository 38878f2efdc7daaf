"""All that can be wrong with a record before its format matters, found and put right."""
