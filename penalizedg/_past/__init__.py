"""A subject's earlier visits as covariates, and the test of whether a study needs them."""
