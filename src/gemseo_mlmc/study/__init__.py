"""The loop of a study, and what it keeps in a store."""
