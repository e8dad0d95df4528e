"""What is shown of an event study."""
