"""What a report says of an event that ends follow-up, and of strategies."""
