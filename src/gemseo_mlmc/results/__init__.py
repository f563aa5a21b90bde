"""What a study returns, and the ways to get it without running a model. Private."""
