"""Sizes beyond which a model is refused before anything large is allocated."""

import os
from contextlib import suppress

MAX_COLUMNS = 2_000
MAX_TERMS = 10_000  # while a formula is expanded, with room for terms that - then takes out
MAX_EMPTY_LAGS = 50  # a few lags that no subject reaches may serve a loop over data sets
MAX_EVENT_EFFECTS = 3_000  # their covariance, and its root for the bands, take seconds
MAX_STRATEGIES = 500  # times their subgroups; each takes a fit at every visit
MAX_CELLS = 2_500  # subgroups: two crossed columns with the most values that one may have
# One expression, in a formula or a condition. Python's own parser gives up not far beyond these.
MAX_CHARACTERS, MAX_OPERATIONS, MAX_DEPTH = 100_000, 1_000, 100
MAX_VISIT_TIMES = 500
MAX_PLUGIN_ENTRIES = 100_000_000
_COPIES = 2  # of an imputation's columns at the peak of a fit, beside the half that is kept free


def max_design_bytes() -> float:
    """Half of the memory that this machine has, or allows the process, where the system tells."""
    limits = [float("inf")]
    with suppress(AttributeError, ImportError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0) / 2


def check_imputations(count: int, n_columns: int, n_rows: int) -> None:
    """The results keep the coded rows of every imputation."""
    if (room := max_design_bytes() / max(8 * _COPIES * n_columns * n_rows, 1)) < count:
        raise ValueError(
            f"{count:,} imputations of {n_rows:,} rows by {n_columns:,} columns need over half of "
            f"this machine's memory, which has room for {int(room):,}. Lower n_imputations, pass "
            "fewer frames, or use fewer columns."
        )


# Times to an event: a period for each day of three years, and rows that take about 4 GB.
MAX_PERIODS, MAX_PERIOD_ROWS = 1_100, 20_000_000
