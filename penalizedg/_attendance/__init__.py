"""Who was due at each visit, who came, and the weights that make up for the rest."""
