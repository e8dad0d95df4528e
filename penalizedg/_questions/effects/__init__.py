"""The effect at the same visit: for profiles, on average and in subgroups."""
