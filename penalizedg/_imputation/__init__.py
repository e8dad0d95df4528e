"""Fill the gaps in covariates several times, and make one fit of the completed data sets."""
