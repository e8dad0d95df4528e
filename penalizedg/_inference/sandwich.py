"""Sandwich covariances of a fit's kept coefficients, on the stored scale."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._cohort import Cohort, residual_vectors
from .._common import Array
from .._linalg import gram, solve_vectors
from .._panel import Layout, Panel, sum_chunks
from .._propensity import steady
from .._working.base import Weighting, Working

COV_TYPES = ("robust", "bias_reduced", "paper")
MIN_SUBJECTS = 5
# Leaving out all but a sliver of a subject keeps the system solvable when a term rests on
# that subject alone.
_LEFT_OUT = 1 - 1e-8


@dataclass(frozen=True, eq=False)
class Scorer:
    """Computes subjects' scores at one fit. `layout` lists the kept columns only.

    Its `propensity` is empty when the propensities were not fitted by the logistic model.
    """

    layout: Layout
    kernel: Weighting
    dependence: Any
    params: Array

    def weighed_residuals(self, chunk: Panel) -> Array:
        residuals = self.layout.residuals(chunk, self.params)
        return self.kernel.weigh(chunk, self.dependence, residuals[None])[0]

    def scores(self, chunk: Panel, instruments: Array, weighed: Array) -> Array:
        """The subjects' scores for the kept terms, stacked on those for the propensity."""
        propensity = chunk.columns[self.layout.propensity] * (chunk.weights * chunk.surprise)
        return np.vstack(
            [chunk.subject_sums(instruments * weighed), chunk.subject_sums(propensity)]
        )


@dataclass(frozen=True, eq=False)
class Influence:
    """Computes how far each subject moves the estimate, with or without its part of the bread."""

    scorer: Scorer
    bread: Array
    adjustment: Array
    leave_out: bool = True

    def __call__(self, chunk: Panel) -> Array:
        scorer = self.scorer
        left = scorer.layout.instruments(chunk)
        right = scorer.kernel.weigh(chunk, scorer.dependence, scorer.layout.regressors(chunk))
        weighed = residual_vectors(scorer.params) @ right
        scores = (self.adjustment @ scorer.scores(chunk, left, weighed)).T
        inverse = np.linalg.inv(self.bread)
        moves = scores @ inverse.T
        if not self.leave_out:
            return moves.T
        left, right = left.T, np.ascontiguousarray(right[:-1].T) * _LEFT_OUT
        if chunk.sizes.min() < len(inverse):
            reach = left @ inverse.T
        for subjects, rows in chunk.size_groups:
            size, own = rows.shape[1], right[rows]
            if size < len(inverse):  # Woodbury's identity: a system of the subject's size
                spread = reach[rows].swapaxes(1, 2)
                inner = np.linalg.solve(np.eye(size) - own @ spread, own @ moves[subjects, :, None])
                moves[subjects] += (spread @ inner)[..., 0]
            else:
                rest = self.bread - left[rows].swapaxes(1, 2) @ own
                moves[subjects] = solve_vectors(rest, scores[subjects])
        return moves.T


def _score_sums(chunk: Panel, scorer: Scorer) -> tuple[Array, Array, Array]:
    layout, weighed = scorer.layout, scorer.weighed_residuals(chunk)
    chance = chunk.treated - chunk.surprise
    design, spread = chunk.columns[layout.propensity], chunk.weights * chance * (1 - chance)
    return (
        gram(scorer.scores(chunk, layout.instruments(chunk), weighed)),
        (chunk.columns[layout.blip] * (spread * weighed)) @ design.T,
        gram(design, spread),
    )


def _influence_products(chunk: Panel, influence: Influence) -> Array:
    return gram(influence(chunk))


def _instrument_products(chunk: Panel, layout: Layout) -> Array:
    return gram(layout.instruments(chunk))


def check_subjects(n_subjects: int, n_blip: int, purpose: str) -> None:
    if n_subjects < MIN_SUBJECTS or n_subjects <= n_blip:
        raise ValueError(
            f"Too few subjects for {purpose}: it needs at least {MIN_SUBJECTS}, and more than the "
            f"{n_blip} blip term(s), but there are {n_subjects}. Check groups=, or use fewer terms."
        )


class Sandwich:
    """The covariances at `params`, for the coefficients at the positions `kept`.

    The structure is estimated at `anchor`, by default `params`. `ridge` is the penalty's
    part of the "paper" bread, for each kept coefficient, before it is multiplied by the scale.
    """

    def __init__(
        self,
        cohort: Cohort,
        working: Working,
        params: Array,
        kept: Array,
        anchor: Array | None = None,
        ridge: Array | None = None,
    ) -> None:
        layout, split = cohort.layout, len(cohort.layout.free)
        blip = layout.blip[kept[split:] - split]
        check_subjects(cohort.n_subjects, len(blip), "the sandwich covariance")
        anchor = params if anchor is None else anchor
        self.scale = float(cohort.scales(anchor))
        products, (self.dependence,), _ = working.systems(anchor[None], np.array([self.scale]))
        self.bread = products[0][np.ix_(kept, kept)]
        self._working, self._split, self._n_subjects = working, split, cohort.n_subjects
        self._ridge = np.zeros(len(kept)) if ridge is None else ridge
        propensity = layout.propensity[: 0 if cohort.propensity_params is None else None]
        kept_layout = Layout(layout.free, blip, propensity, layout.column_names, layout.treatment)
        self._scorer = Scorer(kept_layout, working.kernel, self.dependence, params[kept])

    def sum(self, function: Any, *args: Any) -> Any:
        return sum_chunks(self._working.panels, function, *args, rows=self._working.chunk_rows)

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        """The cross-products of the stacked scores, and the map to propensity-adjusted scores."""
        meat, sensitivity, information = self.sum(_score_sums, self._scorer)
        size = len(self.bread)
        adjustment = np.eye(size, len(meat))
        adjustment[self._split :, size:] = -np.linalg.solve(steady(information), sensitivity.T).T
        return meat, adjustment

    @property
    def influence(self) -> Influence:
        return Influence(self._scorer, self.bread, self._sums[1])

    def covariance(self, cov_type: str) -> Array:
        if cov_type == "bias_reduced":
            return self.sum(_influence_products, self.influence)
        meat, adjustment = self._sums
        effect = np.linalg.solve(self.bread, adjustment)
        if cov_type == "paper":
            effect[self._split :] = self._paper_blip_rows(meat)
        covariance = effect @ meat @ effect.T
        return (covariance + covariance.T) / 2

    def homoskedastic(self) -> Array:
        """Up to a factor, the covariance if every row's score had the same residual variance."""
        inverse = np.linalg.inv(self.bread)
        return inverse @ self.sum(_instrument_products, self._scorer.layout) @ inverse.T

    def _paper_blip_rows(self, meat: Array) -> Array:
        size = len(self.bread)
        blip = slice(self._split, size)
        check_subjects(
            self._n_subjects - (len(meat) - size),
            size - self._split,
            "cov_type='paper', after one is spent on each propensity term",
        )
        projected = np.eye(size, len(meat))[blip]
        projected[:, size:] = -np.linalg.solve(steady(meat[size:, size:]), meat[size:, blip]).T
        bread = self.bread[blip, blip] + np.diag(self.scale * self._ridge[blip])
        return np.linalg.solve(bread, projected)
