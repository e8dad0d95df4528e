"""Working correlations: one class for each stock structure, and an adapter for plug-ins."""
