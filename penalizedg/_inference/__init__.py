"""Sandwiches, intervals after selection, effects, tests and the bootstrap."""
