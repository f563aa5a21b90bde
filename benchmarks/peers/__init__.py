"""Other tools on the same problems; from ``benchmarks/``, run ``python -m peers.NAME``."""
