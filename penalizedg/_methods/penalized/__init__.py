"""The published method: penalties, their solver, the path and the criteria."""
