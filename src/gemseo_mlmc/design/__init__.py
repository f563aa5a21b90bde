"""Design under uncertainty. Private."""
