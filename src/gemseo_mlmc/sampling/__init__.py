"""Reproducible points in the uncertain space. Private."""
