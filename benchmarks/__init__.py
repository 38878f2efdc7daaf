"""Speed, memory and accuracy, measured against a baseline in the same run."""
