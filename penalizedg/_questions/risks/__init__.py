"""The risk of an event that ends follow-up under a strategy, on the scale of the log odds."""
