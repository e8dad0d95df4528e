"""Working correlation structures behind one interface."""
