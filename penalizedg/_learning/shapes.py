"""Curves of one candidate and products of two, as further candidates.

Each is screened by its score test against the model with every linear term. With u the decorrelated
residuals and g a shape less its projection on those terms, the score is sum g (A - pi) u, and its
variance comes from the subjects' sums. Those near their threshold then join the search. So do those
that a selected linear term could stand in for, or it would be confirmed in their place.
"""

from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.special import chdtrc

from .._correlation.base import Identity, Weighting
from .._data.design import Design
from .._data.formula.columns import Column, spline_basis
from .._data.formula.derived import Curve, Derived, curve_columns, product_columns
from .._data.panel import Panel
from .._snmm.equation import Equation
from .._utils.checks import Array
from .._utils.linalg import gram, invert, steady
from .._utils.partitions import Partitions
from . import tuning
from .sampling import systematic_sample

_BATCH = 2**17  # values of shapes at a time, which a processor's cache holds


def family(column: Column) -> str:
    if isinstance(column, Derived):
        return "curve" if isinstance(column, Curve) else "product"
    return "linear"


def _linear_terms(design: Design) -> list[list[int]]:
    """The columns of each candidate that is one number or one factor."""
    terms: dict[str, list[int]] = {}
    for k in dict.fromkeys(design.blip.tolist()):
        column = design.columns[k]
        is_simple = column.term in design.levels or column.codes == (column.name,)
        if is_simple and len(column.parts) == 1 and not isinstance(column, Derived):
            terms.setdefault(column.term, []).append(k)
    return list(terms.values())


def _bends(design: Design, term_columns: list[int]) -> bool:
    term = design.columns[term_columns[0]].term
    return term not in design.levels and term not in design.two_valued


def _may_cross(design: Design, linear: list[list[int]]) -> Array:
    """Two candidates that read different variables, and make few enough columns."""
    widths = np.array([len(term_columns) for term_columns in linear], dtype=int)
    reads = np.array(
        [", ".join(design.variables(term_columns[:1])) for term_columns in linear], dtype=object
    )
    return np.triu((np.outer(widths, widths) <= tuning.WIDEST) & (reads[:, None] != reads), 1)


def shares_of(design: Design) -> dict[str, float]:
    """The share of the error rate for one curve, for one product, and for all linear terms."""
    linear = _linear_terms(design)
    counts = {
        "curve": sum(_bends(design, k) for k in linear),
        "product": int(_may_cross(design, linear).sum()),
    }
    shares = {name: tuning.ERROR_SHARES[name] / count for name, count in counts.items() if count}
    return {"linear": 1 - sum(tuning.ERROR_SHARES[name] for name in shares), **shares}


def _decorrelated(
    panel: Panel, equation: Equation, params: Array, structure: Weighting, dependence: Any
) -> Panel:
    """The panel with u in place of its outcome."""
    if not panel.n_rows:
        return panel
    decorrelated = structure.weigh(panel, dependence, equation.residuals(panel, params)[None])[0]
    return replace(panel, outcome=decorrelated * panel.weights * equation.spreads(panel))


def _sample(decorrelated: Partitions[Panel], design: Design) -> Panel:
    return systematic_sample(
        decorrelated, tuning.SCREENING_ROWS / design.n_rows, attrgetter("outcome")
    )


def _curves(design: Design, panel: Panel, linear: list[list[int]]) -> list[list[Column]]:
    found = []
    for (k,) in (term_columns for term_columns in linear if _bends(design, term_columns)):
        ordered = np.sort(panel.columns[k, panel.weights > 0])
        # Each lies midway between two ranks that a change of sign exchanges.
        ranks = np.array(tuning.KNOTS) * (len(ordered) - 1)
        below, above = np.floor(ranks + 1e-9).astype(int), np.ceil(ranks - 1e-9).astype(int)
        knots = np.unique(ordered[below] + ordered[above]) / 2
        if len(knots) < 3:  # most rows share one value, so the knots go among the distinct ones
            knots = np.unique(np.quantile(np.unique(ordered), (0, 0.5, 1)))
        found.append(curve_columns(design.columns[k], knots.tolist()))
    return [curve for curve in found if curve]


def _products(
    design: Design, panel: Panel, linear: list[list[int]], weighted: Array
) -> list[list[Column]]:
    """The best if each column were orthogonal to the linear terms: two products an arm."""
    first, second = np.nonzero(_may_cross(design, linear))
    if len(first) > tuning.SHORTLIST:
        values = panel.columns[np.concatenate(linear)]
        values -= values.mean(axis=1, keepdims=True)
        scores = sum(
            ((values * u) @ values.T) ** 2 / (gram(values**2, u**2) + 1e-300) for u in weighted
        )
        members = 1.0 * (
            np.arange(len(linear))[:, None]
            == np.repeat(range(len(linear)), [len(k) for k in linear])
        )
        df = len(weighted) * np.outer(*[members.sum(axis=1)] * 2)[first, second]
        best = np.argsort(2 * df - (members @ scores @ members.T)[first, second], kind="stable")[
            : tuning.SHORTLIST
        ]
        first, second = first[best], second[best]
    columns = [[design.columns[k] for k in term_columns] for term_columns in linear]
    return [product_columns(columns[j], columns[k]) for j, k in zip(first, second, strict=True)]


def _spanning(column: Column, stored: dict[Column, Array]) -> Array:
    """A curve's truncated cubics span what its own columns do, at a third of the work."""
    if not isinstance(column, Derived):
        return stored[column]
    parents = [stored[parent] for parent in column.parents]
    if isinstance(column, Curve):
        knots = column.knots
        return spline_basis(parents[0], (knots[0], knots[column.peak - 1], *knots[-2:]))
    return column.from_parents(*parents)


class _Screen:
    """Shapes, each less its projection on the linear terms, weighted by (A - pi)^2."""

    def __init__(self, design: Design, panel: Panel, selected: Array) -> None:
        self.panel, self.weighted = panel, panel.treatment_residual * panel.outcome
        self.stored = dict(zip(design.columns, panel.columns, strict=True))
        self.weights = panel.weights * np.sum(panel.treatment_residual**2, axis=0)
        places = np.unique(design.blip)
        self.linear = panel.columns[places]
        self.inverse = invert(steady(gram(self.linear, self.weights)))
        self.projection = (self.inverse @ self.linear * self.weights).T
        self.selected = {
            k: design.columns[places[k]].term for k in np.flatnonzero(np.isin(places, selected))
        }

    def __call__(self, shapes: list[list[Column]]) -> Array:
        """Each one's p-value, and its likeness to a selected linear term, as two rows."""
        found, widths = np.empty((2, len(shapes))), np.array([len(shape) for shape in shapes])
        for width in np.unique(widths):
            alike = np.flatnonzero(widths == width)
            count = -(-len(alike) * width * self.panel.n_rows // _BATCH)
            for batch in np.array_split(alike, min(count, len(alike))):
                found[:, batch] = self._judged([shapes[k] for k in batch])
        return found

    def _judged(self, shapes: list[list[Column]]) -> tuple[Array, Array]:
        """All have the same number of columns."""
        values = np.array([_spanning(column, self.stored) for shape in shapes for column in shape])
        before = values**2 @ self.weights
        slopes = values @ self.projection
        values -= slopes @ self.linear
        # Two indicators that exclude each other have a product that is already spanned.
        values[values**2 @ self.weights <= 1e-8 * before] = 0
        values, slopes = (each.reshape(len(shapes), -1, each.shape[1]) for each in (values, slopes))
        return self._pvalues(values), self._likeness(shapes, values, slopes)

    def _pvalues(self, values: Array) -> Array:
        scores = np.hstack([self.panel.units.subject_sums(values * u) for u in self.weighted])
        statistics, ranks = _forms(
            scores @ scores.swapaxes(1, 2), scores.sum(axis=2, keepdims=True)
        )
        return chdtrc(np.maximum(ranks, 1), statistics[:, 0])

    def _likeness(self, shapes: list[list[Column]], values: Array, slopes: Array) -> Array:
        """The most that a shape would add to the variance of another's linear term, as a share.

        That is b' S^-1 b / G^-1_tt, with b its slopes on the term t, S the cross-products of what
        the linear terms leave of it, and G theirs.
        """
        if not (at := list(self.selected)):
            return np.zeros(len(shapes))
        parents = [{parent.term for parent in getattr(s[0], "parents", ())} for s in shapes]
        is_other = [[term not in each for term in self.selected.values()] for each in parents]
        added = _forms((values * self.weights) @ values.swapaxes(1, 2), slopes[..., at])[0]
        return np.max(is_other * added / self.inverse[at, at], axis=1)


def _forms(matrices: Array, vectors: Array) -> tuple[Array, Array]:
    """For a stack of M that may be singular, b' M^-1 b of each column b, and M's rank."""
    sizes, directions = np.linalg.eigh(matrices)
    kept = sizes > 1e-10 * sizes[:, -1:]
    parts = (directions.swapaxes(1, 2) @ vectors) ** 2 / np.where(kept, sizes, np.inf)[..., None]
    return parts.sum(axis=1), kept.sum(axis=1)


def worth_a_search(
    panels: Partitions[Panel],
    equation: Equation,
    fit: tuple[Array, Weighting, Any],
    selected: Array,
    error_rate: float,
) -> list[list[Column]]:
    """The shapes near their threshold, the best first, and then those like a `selected` column.

    `fit` is the full model's coefficients and W.
    """
    design = equation.coefficients.design
    linear, shares = _linear_terms(design), shares_of(design)
    if len(shares) == 1:
        return []
    panel = _sample(panels.map(_decorrelated, equation, *fit), design)
    weighted = panel.treatment_residual * panel.outcome
    if not (shapes := _curves(design, panel, linear) + _products(design, panel, linear, weighted)):
        return []
    pvalues, likeness = _Screen(design, panel, selected)(shapes)
    ratios = pvalues / [error_rate * shares[family(shape[0])] for shape in shapes]
    is_near = (ratios <= tuning.NEAR) | ((pvalues < tuning.RIVAL) & (ratios.min() <= tuning.NEAR))
    is_like = likeness > tuning.LIKE + tuning.LIKE_BY_CHANCE / len(panel.sizes)
    near = [k for k in np.argsort(ratios, kind="stable") if is_near[k]][: tuning.MOST_SHAPES]
    like = [k for k in np.argsort(-likeness, kind="stable") if is_like[k]][
        : tuning.MOST_SHAPES // 2
    ]
    return [shapes[k] for k in dict.fromkeys([*near, *like])]


def set_aside_pvalues(
    panels: Partitions[Panel], equation: Equation, params: Array
) -> dict[str, float]:
    """The same score test for each candidate column that was too thin to be fitted."""
    design = equation.coefficients.design
    columns = [design.columns[k] for k in np.setdiff1d(design.original.blip, design.blip)]
    if not columns:
        return {}
    decorrelated = panels.map(_decorrelated, equation, params, Identity(), None)
    panel = _sample(decorrelated, design)
    found = _Screen(design, panel, np.empty(0, dtype=int))([[column] for column in columns])
    return {column.name: pvalue for column, pvalue in zip(columns, found[0], strict=True)}
