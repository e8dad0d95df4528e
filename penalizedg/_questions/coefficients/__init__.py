"""Tests and intervals for the coefficients, and their stability."""
