"""The calls that make, list and drop graphs."""
