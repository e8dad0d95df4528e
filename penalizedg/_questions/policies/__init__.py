"""The event study of a treatment that never stops, under parallel trends."""
