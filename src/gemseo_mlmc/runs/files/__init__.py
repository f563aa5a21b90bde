"""Users' tables of runs: reading them, and exports."""
