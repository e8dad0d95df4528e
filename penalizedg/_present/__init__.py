"""Summaries, tables and plots of a finished fit."""
