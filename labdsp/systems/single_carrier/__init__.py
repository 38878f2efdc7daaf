"""The single-carrier systems, and what they share."""
