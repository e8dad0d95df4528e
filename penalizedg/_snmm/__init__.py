"""The model: its coefficients, its estimating equation and its treatment model."""
