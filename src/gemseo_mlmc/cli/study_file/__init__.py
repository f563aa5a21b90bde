"""A study file, read into what the Python interface takes."""
