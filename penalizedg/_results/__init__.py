"""The results class, and the analyses that start from a fit."""
