"""Whatever is asked of a fit. Each question is a function of an `Analysis`."""
