"""The rows with their propensities, and the cross-products that no working structure changes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from . import _propensity
from ._common import Array, quoted
from ._design.design import Design
from ._linalg import gram, independent_columns, quadratic_forms
from ._panel import Layout, Panel, sum_chunks
from ._partitions import Partitions

# Below this share of the outcome's variance, the residual variance is rounding error.
_EXACT_FIT = 1e-12
NEAR_CERTAIN = 1e-3


@dataclass(frozen=True, eq=False)
class Cohort:
    """Everything that fits of the same rows share. Coefficients are on the stored scale.

    With Z the regressors and the outcome, D the instruments, and v = (-params, 1):

    Attributes
    ----------
    layout
        The design's layout without redundant columns.
    plain
        D'Z, the estimating equations under independence.
    variance
        Sigma squared is ``v @ variance @ v``.
    loss
        The DRIC's mean overlap-weighted loss is ``v @ loss @ v``.
    initial
        The unpenalized estimate under independence.
    blip_means, blip_steps
        For each blip column: its mean, and its standard deviation or, if it has two values,
        their distance.
    overlap
        The share of the treatment's variance that the propensity model leaves.
    near_certain
        The share of rows whose propensity is within `NEAR_CERTAIN` of 0 or 1.
    """

    panels: Partitions[Panel]
    layout: Layout
    n_subjects: int
    n_rows: int
    sizes: Array
    propensity_params: Array | None
    plain: Array
    variance: Array
    loss: Array
    initial: Array
    blip_means: Array
    blip_steps: Array
    overlap: float
    near_certain: float

    def scales(self, params: Array) -> Array:
        """Sigma squared at each of a stack of coefficients."""
        return quadratic_forms(self.variance, residual_vectors(params))


def residual_vectors(params: Array) -> Array:
    """The vectors that turn the regressors and the outcome into residuals."""
    return np.concatenate([-params, np.ones((*params.shape[:-1], 1))], axis=-1)


def prepare_cohort(
    design: Design, panels: Partitions[Panel], known_scores: bool, classifier: Any
) -> Cohort:
    """Drop redundant columns, fit the propensity, and check that the model is identified."""
    sizes, lows, highs = zip(*panels.gather(_extent, design.layout.blip), strict=True)
    all_sizes = np.concatenate(sizes)
    n_rows = int(all_sizes.sum())
    if design.layout.n_params >= n_rows:
        raise ValueError(
            f"The model has {design.layout.n_params} parameters but only {n_rows} rows; it needs "
            "more rows than parameters. Take terms out of the formula."
        )
    products = sum_chunks(panels, _column_products)
    layout = _without_redundant(design.layout, products)

    propensity_params = None
    if classifier is not None:
        panels = panels.map(_cross_fit, design, classifier)
    elif not known_scores:
        start = _propensity.head_start(panels, layout, all_sizes)
        propensity_params = _propensity.fit_logistic(panels, layout, start)
        panels = panels.map(_propensity.with_logistic, layout.propensity, propensity_params)

    plain, variance, loss, surprises, totals = sum_chunks(panels, _cross_products, layout)
    weight, subject_weight, treated, spread, near_certain = totals
    blip_products = products[np.ix_(layout.blip, layout.blip)]
    _check_identified(layout, variance, surprises, blip_products)
    initial = np.linalg.solve(plain[:, :-1], plain[:, -1])
    if quadratic_forms(variance, residual_vectors(initial)) <= _EXACT_FIT * variance[-1, -1]:
        raise ValueError(
            f"The model fits the outcome {design.outcome.name!r} exactly, so there is no residual "
            "variance. Is the outcome constant, or is it or a copy among the covariates?"
        )
    moments = blip_products / weight
    return Cohort(
        panels=panels,
        layout=layout,
        n_subjects=len(all_sizes),
        n_rows=n_rows,
        sizes=np.unique(all_sizes),
        propensity_params=propensity_params,
        plain=plain,
        variance=variance / subject_weight,
        loss=loss / weight,
        initial=initial,
        blip_means=moments[0],
        blip_steps=_steps(moments, np.min(lows, axis=0), np.max(highs, axis=0)),
        overlap=float(spread / (treated * (1 - treated / weight))),
        near_certain=float(near_certain / weight),
    )


def _extent(panel: Panel, blip: Array) -> tuple[Array, list[float], list[float]]:
    return (
        panel.sizes,
        [panel.columns[k].min(initial=np.inf) for k in blip],
        [panel.columns[k].max(initial=-np.inf) for k in blip],
    )


def _column_products(chunk: Panel) -> Array:
    return gram(chunk.columns, chunk.weights)


def _without_redundant(layout: Layout, products: Array) -> Layout:
    free, propensity = (
        columns[independent_columns(products[np.ix_(columns, columns)])]
        for columns in (layout.free, layout.propensity)
    )
    return replace(layout, free=free, propensity=propensity)


def _cross_fit(panel: Panel, design: Design, classifier: Any) -> Panel:
    if panel.probabilities is not None:  # loaded from a file, whose scores must stand
        return panel
    columns = np.array([k for k in design.layout.propensity if design.columns[k].parts])
    if not len(columns):
        raise ValueError("propensity_model needs covariates, but the propensity formula has none.")
    features = design.raw_columns(panel.columns, columns).T
    named = pd.DataFrame(features, columns=design.layout.names(columns))
    return _propensity.cross_fit(panel, named, classifier)


def _cross_products(chunk: Panel, layout: Layout) -> tuple[Array, ...]:
    regressors, weights, surprise = layout.regressors(chunk), chunk.weights, chunk.surprise
    subject_shares = weights / chunk.spread(chunk.sizes)
    chance = chunk.treated - surprise
    spread = chance * (1 - chance)
    extras = (1 / chunk.spread(chunk.sizes), chunk.treated, spread, spread < NEAR_CERTAIN)
    return (
        layout.instruments(chunk) @ regressors.T,
        gram(regressors, subject_shares),
        gram(regressors, weights * np.abs(surprise)),
        gram(chunk.columns[layout.blip], weights * surprise**2),
        np.array([weights.sum(), *(weights @ extra for extra in extras)]),
    )


def _check_identified(layout: Layout, variance: Array, surprises: Array, blip: Array) -> None:
    known = independent_columns(variance[:-1, :-1])[layout.blip_positions]
    reason = "constant among the treated or the untreated, or a combination of other terms there"
    if known.all():
        known = independent_columns(surprises, np.diag(blip))
        reason = (
            "informed only by rows whose treatment the propensity model predicts with certainty"
        )
    if not known.all():
        names = np.array(layout.param_names)[layout.blip_positions][~known]
        raise ValueError(
            f"The data cannot identify the blip term {quoted(names)}: it is {reason}. "
            "Take it out of the formula, or merge rare levels, a rare reference level too."
        )


def _steps(moments: Array, lows: Array, highs: Array) -> Array:
    means, squares = moments[0], np.diag(moments)
    variances = np.maximum(squares - means**2, 0)
    # The mean of (x - low)(high - x) vanishes exactly when x has no value in between.
    between = (lows + highs) * means - squares - lows * highs
    return np.where(between <= 1e-9 * variances, highs - lows, np.sqrt(variances))
