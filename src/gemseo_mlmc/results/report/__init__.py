"""What a result shows: its summary, its plots and its page."""
