"""What a fit says of the effect: for profiles, on average, in subgroups and at later visits."""
