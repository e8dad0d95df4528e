"""The two ways to select modifiers on a stage, and the evidence that they share."""
