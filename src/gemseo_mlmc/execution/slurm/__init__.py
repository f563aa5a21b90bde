"""Runs as jobs of a Slurm queue, which outlive the study's process."""
