"""The table of runs, its SQLite file, and users' files. Private."""
