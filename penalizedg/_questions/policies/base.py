"""A row's base: the best forecast of its subject's level from their earlier untreated rows.

A level wanders by steps of variance (1 - m)^2, and is seen with noise of variance m. Kalman's
filter then gives each earlier row m times the weight of the next. With a `memory` m of 0 the base
is the last untreated row, and with 1 it is the mean of them all. A treated row changes no base.
"""

import numpy as np

from ..._utils.checks import Array
from . import tuning
from .rows import PolicyRows


def departures(rows: PolicyRows, values: Array, memory: float) -> tuple[Array, Array]:
    """Each of `values` less its base, or 0 in a first row; and the variances, up to a factor."""
    given, steps, is_untreated = np.ascontiguousarray(values.T), rows.steps, ~rows.is_treated
    found, variances = np.zeros(given.shape), np.ones(rows.n_rows)
    # With the longest first, those who have a k-th row are the first so many.
    order = np.argsort(-rows.sizes, kind="stable")
    firsts, sizes = rows.starts[order], rows.sizes[order]
    base, doubt = given[firsts], np.full(len(firsts), 1.0 * memory)
    for k in range(1, sizes.max(initial=0)):
        now = firsts[: (count := np.count_nonzero(sizes > k))] + k
        found[now] = surprise = given[now] - base[:count]
        doubt = doubt[:count] + (1 - memory) ** 2 * steps[now]
        variances[now] = doubt + memory
        gain = is_untreated[now] * doubt / variances[now]
        base[:count] += gain[:, None] * surprise
        doubt *= 1 - gain
    return found.T, variances


def misses(rows: PolicyRows, residuals: Array) -> Array:
    """For each memory, over the untreated rows: the sums of w, of w e^2 / v and of w log v."""
    weights, sums = rows.weights * rows.can_teach, []
    for memory in tuning.MEMORIES:
        (errors,), variances = departures(rows, residuals[None], memory)
        sums.append([weights.sum(), weights @ (errors**2 / variances), weights @ np.log(variances)])
    return np.array(sums)


def best_memory(sums: Array) -> float:
    """That under which the `misses` are the most likely, if they are normal."""
    total, squares, logs = sums.T
    return float(tuning.MEMORIES[np.argmin(total * np.log(squares.clip(1e-300)) + logs)])
