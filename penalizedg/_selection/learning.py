"""Learn the terms that the treatment-free model lacks: splines and products of its covariates.

Terms are added forward to the regression of the outcome on [F, A H], each for its fall in
N log(residual sum of squares), while that exceeds its price:

    a spline     4 log N
    its tail     2 log N
    a product    df log N + 4 log(number of covariates)

The fall and N are first divided by the term's design effect, so that a term that is constant
within subjects counts n observations and not N. A natural spline straightens at its ends, so
where the truth bends ever more, as exp(x) does, it leaves a few huge residuals. A tail, the cube
of the distance beyond an outer quantile, takes those up. It is offered only after its spline.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve

from .._data.formula.columns import Column
from .._data.formula.derived import (
    N_KNOTS,
    Derived,
    natural_spline_columns,
    product_columns,
    spline_knots,
    tail_column,
)
from .._data.panel import Panel, join_panels
from .._snmm.products import CrossProducts
from .._utils.checks import Array
from .._utils.linalg import gram, steady
from .problem import Problem

MAX_ADDED = 15  # later terms have not been seen to gain precision
# A term that this many rows cannot find explains under 0.2% of the residual variance.
_ROWS, _LEAST_SUBJECTS = 30_000, 200
_SHORTLIST = 20  # of each kind, since the screen's ranking is rough
_WIDEST_PRODUCT = 12  # columns; beyond this, cells are too thin to be worth their price
_SPANNED = 1e-6  # the model already holds a term that has less than this share left
_LEAST_IN_TAIL = 10  # distinct values, so that no one subject decides it
_TAILED = 5  # the best splines of one screen whose tails are offered with them


class Addition(NamedTuple):
    """One covariate's spline, or its tail on a `side`, or the product of two covariates."""

    covariates: tuple[int, ...]
    side: int = 0


def with_learned_terms(problem: Problem) -> Problem:
    """The problem with a richer F. The blip and the propensity stay as written."""
    terms = _Learner(problem.products).learn()
    while terms:
        design = problem.design.extended([column for term in terms for column in term])
        try:
            return problem.with_rows(design, problem.products.panels.map(design.complete))
        except ValueError:  # as when, under a log link, a product's cell has no event
            terms.pop()
    return problem


def _sampled(panel: Panel, share: float) -> Panel:
    """Subjects drawn by their labels, so that neither row order nor partitions matter."""
    if share >= 1:
        return panel
    is_number = panel.subjects.dtype.kind in "iuf"
    labels = (
        panel.subjects.astype(float) if is_number else panel.subjects.astype(str).astype(object)
    )
    return panel.take_subjects(np.flatnonzero(pd.util.hash_array(labels) < share * 2.0**64))


def _whitened(values: Array, weights: Array) -> Array:
    """A basis of the centred rows of `values` that is orthonormal under `weights`."""
    centred = values - (values @ weights)[:, None] / weights.sum()
    sizes, directions = np.linalg.eigh(gram(centred, weights))
    kept = sizes > _SPANNED**2 * max(sizes[-1], weights.sum())
    return (directions[:, kept] / np.sqrt(sizes[kept])).T @ centred


def _spline_span(values: Array, knots: Array) -> Array:
    """Truncated cubics that, with a line, span the natural splines with these knots."""
    beyond = np.maximum((values - knots[:, None]) / np.ptp(knots), 0)
    cubes = beyond * beyond * beyond
    scaled = (cubes[:-1] - cubes[-1]) * (np.ptp(knots) / (knots[-1] - knots[:-1, None]))
    return scaled[:-1] - scaled[-1]


class _Learner:
    """The working regression on a sample of subjects, with rows scaled by their root weights."""

    def __init__(self, products: CrossProducts) -> None:
        share = max(_ROWS / products.n_rows, _LEAST_SUBJECTS / products.n_subjects)
        self.panel = panel = join_panels(products.panels.gather(_sampled, share))
        self.n_rows, table = int(panel.counted_sizes.sum()), products.coefficients
        regression = products.equation.regression(panel) * np.sqrt(panel.weights)
        self.roots = np.sqrt(panel.weights) * products.equation.spreads(panel)
        self.roots = self.roots / np.sqrt(np.mean(self.roots**2))
        self.written, self.added = regression[:-1], np.empty((0, panel.n_rows))
        # The ridge stands in for a rare column that the sample has missed.
        squares = gram(self.written)
        self.factor = cho_factor(steady(squares) + 1e-12 * np.diag(np.diag(squares)))
        (self.residuals,) = self._unexplained(regression[-1:])

        self.covariates: list[list[Column]] = []
        self.values: list[Array] = []
        for own in table.by_term(table.treatment_free).values():
            places = table.columns[table.treatment_free[own]]
            columns = [table.design.columns[k] for k in places]
            if all(len(column.parts) == 1 and not column.knots for column in columns):
                whitened = _whitened(panel.columns[places], self.roots**2)
                if len(whitened) == len(columns):
                    self.covariates.append(columns)
                    self.values.append(whitened)
        self.stored = {c: panel.columns[k] for k, c in enumerate(table.design.columns)}
        self.distinct = dict(self._continuous({c.codes for c in table.design.columns if c.knots}))
        self.knots = {k: spline_knots(values) for k, values in self.distinct.items()}
        self.chosen: list[Addition] = []
        self.bends = {k: self._bend(k) for k in self.knots}

    def _continuous(self, splined: set[tuple[str, ...]]) -> Iterator[tuple[int, Array]]:
        for k, (column, *others) in enumerate(self.covariates):
            if not others and column.codes not in splined:
                distinct = np.unique(self.stored[column][self.panel.weights > 0])
                if len(distinct) > N_KNOTS:
                    yield k, distinct

    def _bend(self, covariate: int) -> Array:
        """What a spline adds to the covariate's line, as orthonormal rows."""
        weights, line = self.roots**2, self.values[covariate]
        span = _spline_span(self.stored[self.covariates[covariate][0]], self.knots[covariate])
        return _whitened(span - (span * weights) @ line.T @ line, weights)

    def _unexplained(self, values: Array) -> Array:
        left = values - cho_solve(self.factor, self.written @ values.T).T @ self.written
        return left - left @ self.added.T @ self.added

    def learn(self) -> list[list[Column]]:
        """Screen all additions roughly, choose exactly among the best, and screen again."""
        before = -1
        while self.covariates and before < len(self.chosen) < MAX_ADDED:
            before = len(self.chosen)
            self._forward([each for each in self._shortlist() if each not in self.chosen])
        return [self._columns(addition) for addition in self.chosen]

    def _columns(self, addition: Addition) -> list[Column]:
        k, *others = addition.covariates
        first = self.covariates[k]
        if others:
            return product_columns(first, self.covariates[others[0]])
        if addition.side:
            values = self.stored[first[0]][self.panel.weights > 0]
            return [tail_column(first[0], values, addition.side)]
        return natural_spline_columns(first[0], self.knots[k])

    def _rows(self, addition: Addition) -> Array:
        if addition.side:
            (tail,) = self._columns(addition)
            assert isinstance(tail, Derived)
            return tail.from_parents(self.stored[tail.parents[0]])[None] * self.roots
        if len(addition.covariates) == 1:
            return self.bends[addition.covariates[0]] * self.roots
        first, second = (self.values[k] for k in addition.covariates)
        return (first[:, None] * second).reshape(-1, len(self.roots)) * self.roots

    def _is_populated(self, tail: Addition) -> bool:
        (column,), distinct = self._columns(tail), self.distinct[tail.covariates[0]]
        return int(np.sum(tail.side * (distinct - column.knots[0]) > 0)) >= _LEAST_IN_TAIL

    def _shortlist(self) -> list[Addition]:
        """The best additions if each were orthogonal to the model, from cross-products alone."""
        pulls = self.residuals * self.roots / np.sqrt(np.sum(self.residuals**2) / self.n_rows)
        falls = {k: np.sum((bend @ pulls) ** 2) for k, bend in self.bends.items()}
        splines = sorted(falls, key=falls.__getitem__, reverse=True)[:_SHORTLIST]

        values, widths = np.vstack(self.values), np.array([len(each) for each in self.values])
        owner = np.arange(len(widths))[:, None] == np.repeat(np.arange(len(widths)), widths)
        lengths, df = owner @ values**2, np.outer(widths, widths)
        scores = owner @ ((values * pulls) @ values.T) ** 2 @ owner.T
        margins = scores * df / np.maximum(gram(lengths, self.roots**2), 1e-300)
        margins -= df * np.log(self.n_rows)
        first, second = np.nonzero(np.triu(df <= _WIDEST_PRODUCT, 1))
        best = np.argsort(-margins[first, second], kind="stable")[:_SHORTLIST]
        pairs = zip(first[best].tolist(), second[best].tolist(), strict=True)
        bent = [k for k in self.knots if k in splines[:_TAILED] or Addition((k,)) in self.chosen]
        tails = (Addition((k,), side) for k in bent for side in (1, -1))
        return [
            *(Addition((k,)) for k in splines),
            *filter(self._is_populated, tails),
            *map(Addition, pairs),
        ]

    def _forward(self, rivals: list[Addition]) -> None:
        blocks = [self._rows(addition) for addition in rivals]
        floors = [_SPANNED * np.sum(block**2, axis=1).max(initial=0) for block in blocks]
        left = self._unexplained(np.vstack([self.added[:0], *blocks]))
        blocks = np.split(left, np.cumsum([len(block) for block in blocks])[:-1])
        while rivals and len(self.chosen) < MAX_ADDED:
            correlation = self._correlation()
            judged = [
                self._margin(*each, correlation)
                for each in zip(rivals, blocks, floors, strict=True)
            ]
            best = int(np.argmax([margin for margin, _ in judged]))
            margin, basis = judged[best]
            if not margin > 0:
                break
            self.chosen.append(rivals[best])
            self.added = np.vstack([self.added, basis])
            self.residuals = self.residuals - (basis @ self.residuals) @ basis
            left -= left @ basis.T @ basis

    def _correlation(self) -> float:
        """The residuals' exchangeable correlation."""
        sizes, total = self.panel.counted_sizes, np.sum(self.residuals**2)
        across = np.sum(self.panel.subject_sums(self.residuals) ** 2) - total
        return float(np.clip(across / max(sizes @ (sizes - 1), 1) / (total / self.n_rows), 0, 1))

    def _margin(
        self, addition: Addition, block: Array, floor: float, correlation: float
    ) -> tuple[float, Array]:
        """The addition's fall less its price, and an orthonormal basis of what it adds."""
        if addition.side and Addition(addition.covariates) not in self.chosen:
            return -np.inf, block
        sizes, directions = np.linalg.eigh(gram(block))
        if not len(sizes) or sizes[0] <= floor:
            return -np.inf, block
        basis = (directions / np.sqrt(sizes)).T @ block
        share = np.sum((basis @ self.residuals) ** 2) / np.sum(self.residuals**2)
        clustering = np.sum(self.panel.subject_sums(basis) ** 2) / len(basis)
        n_rows = self.n_rows / max(1 + correlation * (clustering - 1), 1)
        price = (len(basis) + 1) * np.log(n_rows)
        if len(addition.covariates) == 2:
            price = len(basis) * np.log(n_rows) + 4 * np.log(len(self.covariates))
        return -n_rows * np.log(max(1 - share, 1e-300)) - price, basis
