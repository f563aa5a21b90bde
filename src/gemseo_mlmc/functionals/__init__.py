"""The statistics, as functions of weighted values."""
