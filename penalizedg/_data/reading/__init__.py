"""From a frame of any kind to cleaned columns, and the rows that are complete in them."""
