"""Whether the propensity makes the treatments comparable.

For arms, a covariate's imbalance is the largest difference between two arms' means, over its
pooled standard deviation. For a dose it is the covariate's correlation with the dose. "After"
weights the arms by overlap, or takes the dose less its expected value.
"""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from .._data.design import Design
from .._data.panel import Panel, sum_chunks
from .._snmm.products import CrossProducts
from .._snmm.treatment import TreatmentModel, with_reference
from .._utils.checks import Array

_MOST_PRODUCTS = 45  # every pair of ten covariates; with more, the worst balanced are shown
_RARE = 0.1  # of the rows: such an arm's probabilities would fill only a few even bins
_FARTHEST = 1e-4  # from 0 or 1 that a probability is drawn; any beyond is in the end's bin
_NOTHING = 1e-7  # of a stored column, whose spread is 1: what is left of an exact zero


def largest_difference(means: Array) -> Array:
    """Among the arms along the first axis: the later less the earlier, of the farthest pair."""
    return np.ptp(means, axis=0) * np.sign(means.argmax(axis=0) - means.argmin(axis=0))


def _moments(columns: Array, weights: Array) -> Array:
    """For each row of `weights`, its sum of each product of two columns."""
    return np.array([(columns * each) @ columns.T for each in weights])


def _sums(
    chunk: Panel, used: Array, centres: Array, model: TreatmentModel, is_dose: bool
) -> tuple[Array, ...]:
    columns = np.vstack([np.ones(chunk.n_rows), chunk.columns[used] - centres[:, None]])
    if is_dose:
        plain, doses = chunk.weights[None], np.array([chunk.treatment, chunk.treatment_residual])
        weights, spread = plain * doses[:, 0], doses[:, 0] ** 2 @ chunk.weights
    else:
        plain, spread = with_reference(chunk.treatment) * chunk.weights, np.zeros(2)
        weights = plain * model.overlap_weights(chunk)
    return _moments(columns, plain), _moments(columns**2, plain), _moments(columns, weights), spread


def _imbalance(products: CrossProducts, used: Array, is_dose: bool) -> Array:
    """Before and after, for each product of two of (1, the columns); NaN where it is constant."""
    plain, squares, weighted, doses = sum_chunks(
        products.panels, _sums, used, products.means[used], products.treatment_model, is_dose
    )
    totals = plain[:, :1, :1]
    means = plain / totals
    spread = np.sqrt(np.maximum(squares / totals - means**2, 0).mean(axis=0))
    spread[spread < _NOTHING] = np.nan
    if is_dose:
        centres = weighted[:, :1, :1] / totals
        deviations = np.sqrt(doses[:, None, None] / totals - centres**2)
        return (weighted / totals - centres * means) / (spread * deviations)
    after = weighted / weighted[:, :1, :1]
    return np.array([largest_difference(means), largest_difference(after)]) / spread


def _pairs(design: Design, used: Array) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
    """The squares of continuous covariates and the products of two, as places from 1 in `used`."""
    single = {
        place: column.codes[0]
        for place, column in enumerate((design.columns[k] for k in used), 1)
        if len(column.codes) == 1 and not column.knots
    }
    discrete = {*design.levels, *design.two_valued}
    bases = {code for code, count in Counter(single.values()).items() if count > 1} - discrete
    single = {place: code for place, code in single.items() if code not in bases}
    return (
        [(j, j) for j in single if single[j] not in discrete],
        [(j, k) for j in single for k in single if j < k and single[j] != single[k]],
    )


def balance(products: CrossProducts) -> pd.DataFrame:
    is_fitted = len(products.treatment_model.params) > 0  # a regression balances its own terms
    design = products.coefficients.design.as_written()
    every = dict.fromkeys([*products.propensity_columns, *products.coefficients.columns])
    used = np.array([k for k in every if k < len(design.columns)])
    found = _imbalance(products, used, design.treatment.kind == "dose")
    squares, pairs = _pairs(design, used)
    worst = np.argsort([-abs(found[1][pair]) for pair in pairs], kind="stable")[:_MOST_PRODUCTS]
    names = ["", *design.names(used)]
    rows = [(names[k], found[:, 0, k]) for k in range(1, len(names))]
    rows += [(f"{names[k]}^2", found[:, k, k]) for k, _ in squares]
    shown = [pairs[place] for place in sorted(worst)]
    rows += [(f"{names[j]}:{names[k]}", found[:, j, k]) for j, k in shown]
    frame = pd.DataFrame([v for _, v in rows], [name for name, _ in rows], ["before", "after"])
    frame = frame[~frame.index.duplicated()].dropna()
    return frame.assign(by_construction=is_fitted & (frame["after"].abs() < _NOTHING))


def _arm_counts(chunk: Panel, edges: Array) -> Array:
    assert chunk.propensity is not None
    chances: Any = with_reference(chunk.propensity).clip(edges[0], edges[-1])
    if len(chances) == 2:
        chances = [chances[1][chunk.treatment[0] == arm] for arm in (0, 1)]
    return np.array([np.histogram(each, edges)[0] for each in chances])


def _arm_rows(chunk: Panel) -> Array:
    return with_reference(chunk.treatment).sum(axis=1)


def _log_odds_edges(products: CrossProducts) -> Array:
    """Bins that are even in the log odds, over the range that holds any row."""
    wide = np.linspace(logit(_FARTHEST), -logit(_FARTHEST), 41)
    used = np.flatnonzero(sum_chunks(products.panels, _arm_counts, expit(wide)).any(axis=0))
    return expit(np.linspace(wide[max(used[0] - 1, 0)], wide[min(used[-1] + 2, 40)], 41))


def _dose_moments(chunk: Panel) -> Array:
    return np.array([np.sum(chunk.treatment[0] ** power) for power in range(3)])


def _dose_counts(chunk: Panel, edges: Array, mean: float) -> Array:
    doses = np.clip([chunk.treatment[0] - mean, chunk.treatment_residual[0]], edges[0], edges[-1])
    return np.array([np.histogram(each, edges)[0] for each in doses])


def overlap_counts(products: CrossProducts) -> tuple[Array, Array]:
    """The edges of 40 bins, and some counts of the rows in them.

    Two arms: the untreated and the treated by propensity. More: all rows by each arm's
    probability. A dose: all rows by their dose less the mean, and less its expected value.
    With a rare arm the bins are even in the log odds, and so stop short of 0 and 1.
    """
    design = products.coefficients.design
    if design.treatment.kind != "dose":
        is_rare = sum_chunks(products.panels, _arm_rows).min() < _RARE * products.n_rows
        edges = _log_odds_edges(products) if is_rare else np.linspace(0, 1, 41)
        return edges, sum_chunks(products.panels, _arm_counts, edges)
    _, mean, square = sum_chunks(products.panels, _dose_moments) / products.n_rows
    edges = np.linspace(-4, 4, 41) * np.sqrt(square - mean**2)
    counts = sum_chunks(products.panels, _dose_counts, edges, mean)
    return edges * design.treatment_columns[0].unit, counts
