"""The entry points that run an algorithm, or read its store."""
