"""Argument checks, small matrices, threads, seeded parallel runs and warnings."""
