"""The choices of the algorithms: which runs come next, and what the runs so far tell."""
