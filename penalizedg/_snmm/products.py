"""The rows with their propensities, and the cross-products that no working structure changes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.design import Design
from .._data.panel import Panel, sum_chunks
from .._data.partitions import Partitions
from .._utils.checks import Array, quoted
from .._utils.linalg import gram, independent_columns, quadratic_forms
from .coefficients import Coefficients
from .cross_fitting import cross_fit
from .equation import Equation, residual_vectors
from .treatment import TreatmentModel

# Below this share of the outcome's variance, the residual variance is rounding error.
_EXACT_FIT = 1e-12


@dataclass(frozen=True, eq=False)
class CrossProducts:
    """Everything that fits of the same rows share. Coefficients are on the stored scale.

    With Z and D the `equation`'s regressors and instruments, and v = (-params, 1):

    Attributes
    ----------
    propensity_columns
        The propensity formula's columns without the redundant ones.
    independence
        D'Z, the estimating equations under independence.
    variance
        Sigma squared is ``v @ variance @ v``.
    loss
        The DRIC's mean overlap-weighted loss is ``v @ loss @ v``.
    initial
        The unpenalized estimate under independence.
    means, steps
        For each panel column: its mean, and its standard deviation or, if it has two values,
        their distance.
    """

    panels: Partitions[Panel]
    equation: Equation
    treatment_model: TreatmentModel
    propensity_columns: Array
    n_subjects: int
    n_rows: int
    sizes: Array
    independence: Array
    variance: Array
    loss: Array
    initial: Array
    means: Array
    steps: Array

    @property
    def coefficients(self) -> Coefficients:
        return self.equation.coefficients

    def residual_variance(self, params: Array) -> Array:
        """Sigma squared at each of a stack of coefficients."""
        return quadratic_forms(self.variance, residual_vectors(params))


def take_products(
    design: Design, panels: Partitions[Panel], known_scores: bool, classifier: Any
) -> CrossProducts:
    """Drop redundant columns, fit the propensity, and check that the model is identified."""
    sizes, lows, highs = zip(*panels.gather(_extent), strict=True)
    all_sizes = np.concatenate(sizes)
    n_rows, n_params = int(all_sizes.sum()), len(design.treatment_free) + len(design.blip)
    if n_params >= n_rows:
        raise ValueError(
            f"The model has {n_params} parameters but only {n_rows} rows; it needs "
            "more rows than parameters. Take terms out of the formula."
        )
    squares = sum_chunks(panels, _column_products)
    treatment_free, propensity = (
        columns[independent_columns(squares[np.ix_(columns, columns)])]
        for columns in (design.treatment_free, design.propensity)
    )
    equation = Equation(Coefficients.of(design, treatment_free))

    model = TreatmentModel(propensity[:0], np.empty(0))
    if classifier is not None:
        panels = panels.map(cross_fit, design, classifier)
    elif not known_scores:
        model = TreatmentModel(propensity, np.empty(0)).fit(panels, design, all_sizes)
        panels = panels.map(model.predict)

    independence, variance, loss, information, totals = sum_chunks(
        panels, _cross_products, equation, model
    )
    _check_identified(equation.coefficients, variance, information, np.diag(squares))
    initial = np.linalg.solve(independence[:, :-1], independence[:, -1])
    if quadratic_forms(variance, residual_vectors(initial)) <= _EXACT_FIT * variance[-1, -1]:
        raise ValueError(
            f"The model fits the outcome {design.outcome.name!r} exactly, so there is no residual "
            "variance. Is the outcome constant, or is it or a copy among the covariates?"
        )
    weight, subject_weight = totals
    means = squares[design.blip[0]] / weight  # the main effect's column is the constant 1
    return CrossProducts(
        panels=panels,
        equation=equation,
        treatment_model=model,
        propensity_columns=propensity,
        n_subjects=len(all_sizes),
        n_rows=n_rows,
        sizes=np.unique(all_sizes),
        independence=independence,
        variance=variance / subject_weight,
        loss=loss / weight,
        initial=initial,
        means=means,
        steps=_steps(means, np.diag(squares) / weight, np.min(lows, axis=0), np.max(highs, axis=0)),
    )


def _extent(panel: Panel) -> tuple[Array, Array, Array]:
    columns = panel.columns
    return panel.sizes, columns.min(axis=1, initial=np.inf), columns.max(axis=1, initial=-np.inf)


def _column_products(chunk: Panel) -> Array:
    return gram(chunk.columns, chunk.weights)


def _cross_products(chunk: Panel, equation: Equation, model: TreatmentModel) -> tuple[Array, ...]:
    regressors, weights = equation.regressors(chunk), chunk.weights
    instruments, subject_shares = equation.instruments(chunk), weights / chunk.spread(chunk.sizes)
    return (
        instruments @ regressors.T,
        gram(regressors, subject_shares),
        gram(regressors, weights * model.overlap_weights(chunk)),
        gram(instruments[equation.coefficients.blip], 1 / weights),
        np.array([weights.sum(), subject_shares.sum()]),
    )


def _check_identified(
    table: Coefficients, variance: Array, information: Array, squares: Array
) -> None:
    """`information` is the sum of w (A - pi)^2 H H', and `squares` each column's sum of w H^2."""
    known = independent_columns(variance[:-1, :-1])[table.blip]
    reason = "constant among the treated or the untreated, or a combination of other terms there"
    if known.all():
        known = independent_columns(information, squares[table.columns[table.blip]])
        reason = (
            "informed only by rows whose treatment the propensity model predicts with certainty"
        )
    if not known.all():
        raise ValueError(
            f"The data cannot identify the blip term {quoted(table.names[table.blip[~known]])}: "
            f"it is {reason}. "
            "Take it out of the formula, or merge rare levels, a rare reference level too."
        )


def _steps(means: Array, squares: Array, lows: Array, highs: Array) -> Array:
    variances = np.maximum(squares - means**2, 0)
    # The mean of (x - low)(high - x) vanishes exactly when x has no value in between.
    between = (lows + highs) * means - squares - lows * highs
    return np.where(between <= 1e-9 * variances, highs - lows, np.sqrt(variances))
