"""From a formula and a frame to a checked, sorted panel of arrays."""
