"""The public results, with their tables, plots and saved format."""
