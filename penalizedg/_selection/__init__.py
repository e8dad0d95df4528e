"""Penalties, the solver, the path and the criteria that choose the modifiers."""
