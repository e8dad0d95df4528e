"""Findings that do not stop a fit, but that its reader must know."""
