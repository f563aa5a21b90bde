"""Levels, and the workers that run them. Private."""
