"""From an effect to a decision: hidden confounding, whom to treat, and sustained treatment."""
