"""What a fit changes in the models as written: thin columns leave, and learned shapes join."""
