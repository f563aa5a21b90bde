"""The default algorithm. Private."""
