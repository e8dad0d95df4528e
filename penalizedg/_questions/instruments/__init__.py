"""The questions that only a fit with an instrument has, or answers in its own way."""
