"""From a formula's text to its terms, and from those to recipes for design columns."""
