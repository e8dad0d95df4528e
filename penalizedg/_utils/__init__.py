"""Argument checks, limits, small matrices, partitions, threads, parallel runs and warnings."""
