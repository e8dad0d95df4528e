"""An instrument: something that was offered at random, and changes only what is taken."""
