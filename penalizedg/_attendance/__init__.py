"""Read from all the rows who was due at each visit, who came, and how follow-up ended."""
