"""Fill the gaps in covariates several times."""
