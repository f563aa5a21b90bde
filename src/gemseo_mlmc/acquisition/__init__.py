"""Where to run next, and at which level."""
