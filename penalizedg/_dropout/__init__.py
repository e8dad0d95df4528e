"""The chance of being seen at each visit, and the weights that make up for those who were not."""
