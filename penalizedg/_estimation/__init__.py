"""Penalties, the solver, the grid and the criteria. Only small matrices enter here."""
