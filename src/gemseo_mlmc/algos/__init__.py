"""The loop, the factory and the algorithms. Private."""
