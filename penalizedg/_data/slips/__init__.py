"""Slips in the input that would give a wrong number, and so stop the call."""
