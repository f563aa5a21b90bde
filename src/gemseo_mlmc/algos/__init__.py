"""The algorithms that users name, with their settings and their factory."""
