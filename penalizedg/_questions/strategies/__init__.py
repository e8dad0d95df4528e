"""Strategies that the caller states, and what each would have brought about."""
