"""A level for each subject: `| id` in the formula, or when the adaptive fit finds it needed."""
