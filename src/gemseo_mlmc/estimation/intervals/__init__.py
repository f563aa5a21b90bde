"""Confidence intervals, and their safeguards. Private."""
