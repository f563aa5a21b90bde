"""Allocations from a covariance: MLMC, ACV, MLBLUE and rates. Private."""
