"""Parallel trends: the same stage, on each subject's change since the visit before."""
