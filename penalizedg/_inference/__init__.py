"""Sandwiches, intervals after selection, tests and the bootstrap."""
