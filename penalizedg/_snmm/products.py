"""The rows with their propensities, and the cross-products that no working structure changes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.design import Design
from .._data.panel import Panel, sum_chunks
from .._utils.checks import Array, quoted
from .._utils.errors import EstimationError
from .._utils.linalg import gram, independent_columns, quadratic_forms, solve
from .._utils.partitions import Partitions
from .centring import centred_equation, check_length
from .coefficients import Coefficients
from .cross_fitting import cross_fit
from .equation import Equation, equation_of, residual_vectors
from .events import check_events, solve_independence
from .nuisance import Nuisance
from .treatment import TREATMENT_MODELS, TreatmentModel

# Below this share of the outcome's variance, the residual variance is rounding error.
_EXACT_FIT = 1e-12
_CERTAIN = "informed only by rows whose treatment the propensity model predicts with certainty"


@dataclass(frozen=True, eq=False)
class CrossProducts:
    """Everything that fits of the same rows share. Coefficients are on the stored scale.

    With Z and D the `equation`'s regressors and instruments, and v = (-params, 1):

    Attributes
    ----------
    nuisance
        The estimates that the equation takes as given.
    propensity_columns
        The propensity formula's columns without the redundant ones.
    unit_sizes
        The rows of each independent unit: a cluster or else a subject.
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
    nuisance: Nuisance
    propensity_columns: Array
    n_subjects: int
    unit_sizes: Array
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

    @property
    def n_units(self) -> int:
        return len(self.unit_sizes)

    @property
    def is_clustered(self) -> bool:
        return self.n_units < self.n_subjects

    @property
    def unit_name(self) -> str:
        """What a message calls the independent units."""
        return "clusters" if self.is_clustered else "subjects"

    @property
    def effective_units(self) -> float:
        """Kish's number: fewer than `n_units` as far as their sizes differ."""
        return float(self.n_rows**2 / np.sum(self.unit_sizes**2.0))

    def residual_variance(self, params: Array) -> Array:
        """Sigma squared at each of a stack of coefficients."""
        return quadratic_forms(self.variance, residual_vectors(params))

    def at(self, params: Array) -> "CrossProducts":
        """The products of the equation's tangent at `params`, from which a solver then starts."""
        equation = self.equation.at(params)
        sums = _sum_products(self.panels, equation, self.treatment_model)
        return replace(self, equation=equation, initial=params, **sums[0])


class _Columns:
    """A first pass over the rows: the columns' ranges and their weighted cross-products."""

    def __init__(self, design: Design, panels: Partitions[Panel]) -> None:
        sizes, unit_sizes, lows, highs = zip(*panels.gather(_extent), strict=True)
        self.sizes, self.unit_sizes = np.concatenate(sizes), np.concatenate(unit_sizes)
        self.lows, self.highs = np.min(lows, axis=0), np.max(highs, axis=0)
        n_rows, n_params = self.sizes.sum(), len(design.treatment_free) + len(design.blip)
        if n_params >= n_rows:
            raise EstimationError(
                f"The model has {n_params} parameters but only {n_rows} rows; it needs "
                "more rows than parameters. Take terms out of the formula."
            )
        self.squares = sum_chunks(panels, _column_products)
        self.treatment_free, self.propensity = (
            columns[independent_columns(self.squares[np.ix_(columns, columns)])]
            for columns in (design.treatment_free, design.propensity)
        )


@dataclass(frozen=True, eq=False)
class Treated:
    """The rows with their propensities. The fields are as in `CrossProducts`."""

    panels: Partitions[Panel]
    model: TreatmentModel
    nuisance: Nuisance
    propensity_columns: Array
    columns: _Columns | None

    def on(self, panels: Partitions[Panel], nuisance: Nuisance | None = None) -> "Treated":
        """Other columns, outcomes or weights. The propensities in `panels` stand."""
        return replace(self, panels=panels, nuisance=nuisance or self.nuisance, columns=None)


def fit_treatment(
    design: Design,
    panels: Partitions[Panel],
    known: bool,
    classifier: Any,
    blips: tuple[Coefficients, ...],
) -> Treated:
    """Fit the propensity on its columns that are not redundant, unless it is `known`."""
    if design.instrument is not None:
        offer = fit_treatment(design.assigned, panels.map(Panel.assigned), known, classifier, blips)
        return replace(offer, panels=panels.map(with_propensity, offer.panels))
    columns = _Columns(design, panels)
    model = TREATMENT_MODELS[design.treatment.kind](columns.propensity[:0], np.empty(0))
    if classifier is not None:
        panels = panels.map(cross_fit, design, classifier)
    elif not known:
        model = replace(model, columns=columns.propensity, ridge=_ridge(design, columns))
        model = model.fit(panels, design, columns.sizes)
        panels = panels.map(model.predict)
    return Treated(panels, model, Nuisance(model, blips=blips), columns.propensity, columns)


def with_propensity(panel: Panel, lender: Panel) -> Panel:
    return replace(panel, propensity=lender.propensity)


def _ridge(design: Design, columns: _Columns) -> Array:
    """A prior of one log odds per SD on each learned term, so that none can separate the rows.

    The SD is that of what the written terms leave of it, so units and origins do not matter.
    """
    squares = columns.squares[np.ix_(columns.propensity, columns.propensity)]
    written = columns.propensity < design.original.n_columns
    if written.all():
        return np.zeros(len(written))
    spanned = squares[written] * solve(squares[np.ix_(written, written)], squares[written])
    return ~written * (np.diag(squares) - spanned.sum(axis=0)) / columns.sizes.sum()


def take_products(design: Design, treated: Treated, lag: int = 0) -> CrossProducts:
    """Drop redundant treatment-free columns, and check that the model is identified.

    The outcome is that of `lag` visits after the treatment.
    """
    panels, model = treated.panels, treated.model
    columns = treated.columns or _Columns(design, panels)
    # Whatever the link, the linear equation tells whether the coefficients are identified.
    table, squares = Coefficients.of(design, columns.treatment_free), columns.squares
    linear, equation = Equation(table), equation_of(table)
    if design.study.identification.centres:
        check_length(columns.sizes, lag)
        linear = equation = centred_equation(table, panels)
        table = equation.coefficients
    sums, information, weight = _sum_products(panels, linear, model)
    independence, variance = sums["independence"], sums["variance"]
    _check_identified(table, variance, information, np.diag(squares))
    initial = solve(independence[:, :-1], independence[:, -1])
    if quadratic_forms(variance, residual_vectors(initial)) <= _EXACT_FIT * variance[-1, -1]:
        raise EstimationError(
            f"The model fits the outcome {design.outcome.name!r} exactly, so there is no residual "
            "variance. Is the outcome constant, or is it or a copy among the covariates?"
        )
    means = squares[design.blip[0]] / weight  # the main effect's column is the constant 1
    products = CrossProducts(
        panels=panels,
        equation=equation,
        treatment_model=model,
        nuisance=treated.nuisance,
        propensity_columns=treated.propensity_columns,
        n_subjects=len(columns.sizes),
        unit_sizes=columns.unit_sizes,
        n_rows=int(columns.sizes.sum()),
        sizes=np.unique(columns.sizes),
        initial=initial,
        means=means,
        steps=_steps(means, np.diag(squares) / weight, columns.lows, columns.highs),
        **sums,
    )
    if products.equation.link.is_linear:
        return products
    check_events(table, panels)
    return products.at(solve_independence(products.equation, panels, variance[:-1, :-1], means))


def _extent(panel: Panel) -> tuple[Array, ...]:
    sizes, units, columns = panel.counted_sizes, panel.units.counted_sizes, panel.columns
    lows, highs = columns.min(axis=1, initial=np.inf), columns.max(axis=1, initial=-np.inf)
    return sizes[sizes > 0], units[units > 0], lows, highs


def _column_products(chunk: Panel) -> Array:
    return gram(chunk.columns, chunk.weights)


def _sum_products(
    panels: Partitions[Panel], equation: Equation, model: TreatmentModel
) -> tuple[dict[str, Any], Array, float]:
    independence, variance, loss, information, (weight, subject_weight) = sum_chunks(
        panels, _cross_products, equation, model
    )
    sums = {"independence": independence, "variance": variance / subject_weight}
    if equation.coefficients.design.instrument is not None:
        loss = _projected_loss(panels, equation, independence, weight * sums["variance"])
    return {**sums, "loss": loss / weight}, information, weight


def _instrument_squares(chunk: Panel, equation: Equation) -> Array:
    return gram(equation.instruments(chunk), 1 / np.where(chunk.weights > 0, chunk.weights, 1))


def _projected_loss(
    panels: Partitions[Panel], equation: Equation, products: Array, squares: Array
) -> Array:
    """The full model's residual squares, plus the part of another's that the instruments explain.

    The plain squares would be least at the confounded regression.
    """
    inverse = np.linalg.pinv(sum_chunks(panels, _instrument_squares, equation), hermitian=True)
    loss, full = products.T @ inverse @ products, np.linalg.pinv(products[:, :-1]) @ products[:, -1]
    loss[-1, -1] += quadratic_forms(squares, residual_vectors(full))
    return loss


def _cross_products(chunk: Panel, equation: Equation, model: TreatmentModel) -> tuple[Array, ...]:
    regressors, weights = equation.regressors(chunk), chunk.weights
    instruments, subject_shares = equation.instruments(chunk), weights / chunk.spread(chunk.sizes)
    regression = regressors if type(equation) is Equation else equation.regression(chunk)
    squares = gram(regressors, subject_shares)
    if equation.is_centred:  # which takes one of each subject's degrees of freedom
        counts = chunk.spread(chunk.counted_sizes)
        squares = gram(regression, subject_shares)
        subject_shares = subject_shares * (1 - 1 / counts.clip(1))
    return (
        instruments @ regressors.T,
        squares,
        gram(regression, weights * model.overlap_weights(chunk)),
        gram(instruments[equation.coefficients.blip], 1 / np.where(weights > 0, weights, 1)),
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
        reason = _CERTAIN
    if not known.all():
        raise EstimationError(
            f"The data cannot identify the blip term {quoted(table.names[table.blip[~known]])}: "
            f"it is {reason}. Take it out of the formula, or merge rare levels, a rare reference "
            "level too."
        )


def _steps(means: Array, squares: Array, lows: Array, highs: Array) -> Array:
    variances = np.maximum(squares - means**2, 0)
    # The mean of (x - low)(high - x) vanishes exactly when x has no value in between.
    between = (lows + highs) * means - squares - lows * highs
    return np.where(between <= 1e-9 * variances, highs - lows, np.sqrt(variances))
