"""Statistics as a GEMSEO discipline. Private."""
