"""Sizes beyond which a model is refused before anything large is allocated."""

import os

MAX_COLUMNS = 2_000
MAX_TERMS = 10_000  # while a formula is expanded, with room for terms that - then takes out
MAX_EMPTY_LAGS = 50  # a few lags that no subject reaches may serve a loop over data sets
MAX_VISIT_TIMES = 500
MAX_PLUGIN_ENTRIES = 100_000_000


def max_design_bytes() -> float:
    """Half of this machine's memory, where the system tells."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2
    except (AttributeError, OSError, ValueError):
        return float("inf")
