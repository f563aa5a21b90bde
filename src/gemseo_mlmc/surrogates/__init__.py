"""Surrogates of the levels, and their known statistics. Private."""
