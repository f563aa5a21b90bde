"""Running the levels: costs, failures, workers and the store. Private."""
