"""Effects over several visits."""
