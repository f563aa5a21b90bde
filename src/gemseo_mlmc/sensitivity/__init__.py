"""Sobol' indices. Private."""
