"""Sandwich covariances of a fit's kept coefficients, on the stored scale.

Where subjects are nested in clusters, read "cluster" for "subject" throughout.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._correlation.base import Weighting, WorkingCorrelation
from .._data.panel import Panel, per_subject, sum_chunks
from .._snmm.equation import Equation
from .._snmm.nuisance import Nuisance, per_score
from .._utils.checks import Array
from .._utils.errors import EstimationError
from .._utils.linalg import gram, invert, quadratic_forms, solve, solve_vectors, steady
from .._utils.partitions import Partitions
from .few_treated import FewTreated, few_treated

COV_TYPES = ("robust", "bias_reduced", "paper")
MIN_SUBJECTS = 5
# Leaving out all but a sliver of a subject keeps the system solvable when a term rests on
# that subject alone.
_LEFT_OUT = 1 - 1e-8
# Such a subject would still move the fit without limit. This bound is a leverage of 0.98.
_MOST_INFLATED = 50
# With so many subjects for each coefficient, leverage is about 1 in that many, and so small a step
# of the series leaves an error of a ten-thousandth of a subject's influence.
_MANY_PER_TERM, _SMALL_STEP = 1000, 0.01


@dataclass(frozen=True, eq=False)
class Scorer:
    """Computes subjects' scores at one fit. `equation` has the kept coefficients only."""

    equation: Equation
    nuisance: Nuisance
    structure: Weighting
    dependence: Any
    params: Array

    def decorrelated(self, chunk: Panel) -> Array:
        """W r: the residuals times the inverse of the working correlation."""
        residuals = self.equation.residuals(chunk, self.params)
        return self.structure.weigh(chunk, self.dependence, residuals[None])[0]

    def scores(self, chunk: Panel, instruments: Array, decorrelated: Array) -> Array:
        """Each subject's D' W r, stacked on its scores for the `nuisance` model."""
        return np.vstack(
            [chunk.units.subject_sums(instruments * decorrelated), self.nuisance.scores(chunk)]
        )

    def sums(self, chunk: Panel) -> tuple[Any, ...]:
        """The cross-products of `scores`, and their derivatives in the nuisance parameters."""
        decorrelated = self.decorrelated(chunk)
        meat = gram(self.scores(chunk, self.equation.instruments(chunk), decorrelated))
        sensitivity = self.nuisance.sensitivity(chunk, self.equation, decorrelated)
        return meat, sensitivity, self.nuisance.information(chunk)


@dataclass(frozen=True, eq=False)
class Influence:
    """How far each subject moves the estimate: B^-1 u_i or, with `leave_out`, (B - B_i)^-1 u_i.

    The second may be only so many times the first, in the change of the fitted values, which is
    the quadratic form of `squares`. Among `many` subjects it is nearly (1 + B^-1 B_i) B^-1 u_i.
    """

    scorer: Scorer
    bread: Array
    adjustment: Array
    squares: Array
    many: bool
    leave_out: bool = True

    def __call__(self, chunk: Panel) -> Array:
        scorer = self.scorer
        left, inverse = scorer.equation.instruments(chunk), invert(self.bread)
        scores = (self.adjustment @ scorer.scores(chunk, left, scorer.decorrelated(chunk))).T
        moves = scores @ inverse.T
        if not self.leave_out:
            return moves.T
        right = scorer.structure.weigh(chunk, scorer.dependence, scorer.equation.regressors(chunk))
        sizes, units = quadratic_forms(self.squares, moves), chunk.units
        if self.many:
            shifts = np.einsum("pr,pr->r", right[:-1], units.spread(moves.T))
            steps = inverse @ units.subject_sums(left * shifts)
            if np.all(quadratic_forms(self.squares, steps.T) <= _SMALL_STEP**2 * sizes):
                return moves.T + steps
        limits = _MOST_INFLATED**2 * sizes
        left, right = left.T, np.ascontiguousarray(right[:-1].T) * _LEFT_OUT
        if chunk.units.sizes.min() < len(inverse):
            reach = left @ inverse.T
        for subjects, rows in chunk.units.size_groups:
            size, regressors = rows.shape[1], right[rows]
            if size < len(inverse):  # Woodbury's identity: a system of the subject's size
                spread = reach[rows].swapaxes(1, 2)
                inner = solve(
                    np.eye(size) - regressors @ spread, regressors @ moves[subjects, :, None]
                )
                moves[subjects] += (spread @ inner)[..., 0]
            else:
                rest = self.bread - left[rows].swapaxes(1, 2) @ regressors
                moves[subjects] = solve_vectors(rest, scores[subjects])
        lengths = quadratic_forms(self.squares, moves)
        beyond = lengths > limits
        moves[beyond] *= np.sqrt(limits[beyond] / lengths[beyond])[:, None]
        return moves.T


def _influence_products(chunk: Panel, influence: Influence) -> Array:
    return gram(influence(chunk))


def _instrument_products(chunk: Panel, equation: Equation) -> Array:
    instruments = equation.instruments(chunk)
    if equation.is_centred:  # an error then moves its subject's level too
        instruments = equation.through_outcome(chunk, instruments)
    return gram(instruments)


def check_subjects(n_subjects: int, n_blip: int, purpose: str, units: str = "subjects") -> None:
    if n_subjects < MIN_SUBJECTS or n_subjects <= n_blip:
        raise EstimationError(
            f"Too few {units} for {purpose}: it needs at least {MIN_SUBJECTS}, and more than the "
            f"{n_blip} blip term(s), but there are {n_subjects}. Check groups= and cluster=, or "
            "use fewer terms."
        )


class Sandwich:
    """The covariances at `params`, for the coefficients at the positions `kept`.

    The structure is estimated at `anchor`, by default `params`.
    """

    def __init__(
        self, working: WorkingCorrelation, params: Array, kept: Array, anchor: Array | None = None
    ) -> None:
        products = working.products
        self.equation = products.equation.restricted(kept)
        n_blip = len(self.equation.coefficients.blip)
        check_subjects(products.n_subjects, n_blip, "the sandwich covariance")
        if products.n_units < 2:
            raise EstimationError(
                "cluster has one value, so no variance can be estimated. Leave it out."
            )
        anchor = params if anchor is None else anchor
        self.scale = float(products.residual_variance(anchor))
        (matrix,), (self.dependence,), _ = working.systems(anchor[None])
        self.bread, self.target = matrix[np.ix_(kept, kept)], matrix[kept, -1]
        self._squares = products.variance[np.ix_(kept, kept)]
        self.working, self._n_units = working, products.n_units
        self._influences: dict[bool, Partitions[Array]] = {}
        self._scorer = Scorer(
            self.equation, products.nuisance, working.structure, self.dependence, params[kept]
        )

    def within(self, kept: Array) -> Self:
        """The sandwich of some of the coefficients, the rest being 0, from the same sums."""
        other, (meat, adjustment) = copy.copy(self), self._sums
        other.equation, other._influences = self.equation.restricted(kept), {}
        other.bread, other.target = self.bread[np.ix_(kept, kept)], self.target[kept]
        params, other._squares = self._scorer.params[kept], self._squares[np.ix_(kept, kept)]
        other._scorer = replace(self._scorer, equation=other.equation, params=params)
        scores = np.append(kept, np.arange(len(self.bread), len(meat)))
        vars(other)["_sums"] = meat[np.ix_(scores, scores)], adjustment[np.ix_(kept, scores)]
        vars(other).pop("few_treated", None)
        return other

    def sum(self, function: Any, *args: Any) -> Any:
        return sum_chunks(self.working.panels, function, *args, rows=self.working.chunk_rows)

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        """The meat of the stacked scores (u, s), and the map to u - du/dgamma (ds/dgamma)^-1 s."""
        meat, sensitivity, information = self.sum(self._scorer.sums)
        return meat, np.hstack([np.eye(len(self.bread)), -per_score(sensitivity, information)])

    @property
    def influence(self) -> Influence:
        many = self._n_units > _MANY_PER_TERM * len(self.bread)
        return Influence(self._scorer, self.bread, self._sums[1], self._squares, many)

    @cached_property
    def few_treated(self) -> FewTreated | None:
        return few_treated(self.working.panels, self._scorer, self.bread)

    def influences(self, cov_type: str) -> Partitions[Array]:
        """Each panel's, shaped (coefficients, subjects). "paper" takes the "robust" ones."""
        if (leave_out := cov_type == "bias_reduced") not in self._influences:
            influence = replace(self.influence, leave_out=leave_out)
            arguments = (influence, len(self.bread), self.working.chunk_rows)
            found = self.working.panels.map(per_subject, *arguments).persist()
            if self.few_treated is not None:
                found = self.few_treated.raised(self.working.panels, found)
            self._influences[leave_out] = found
        return self._influences[leave_out]

    def on_blip(self, influences: Partitions[Array]) -> Partitions[Array]:
        return influences.map(np.take, self.equation.coefficients.blip, 0)

    def covariance(self, cov_type: str, ridge: Array | None = None) -> Array:
        """The sum of c c' over the subjects' influences c.

        `ridge` is the penalty's part of the "paper" bread, before it is multiplied by the scale.
        """
        if cov_type != "paper" and self.few_treated is not None:
            return self.influences(cov_type).total(gram)
        if cov_type == "bias_reduced":
            return self.sum(_influence_products, self.influence)
        meat, adjustment = self._sums
        effect = solve(self.bread, adjustment)
        if cov_type == "paper":
            effect[self.equation.coefficients.blip] = self._paper_blip_rows(meat, ridge)
        covariance = effect @ meat @ effect.T
        return (covariance + covariance.T) / 2

    def homoskedastic(self) -> Array:
        """B^-1 D'D B^-T: up to a factor, the covariance if all residuals had one variance."""
        inverse = invert(self.bread)
        return inverse @ self.sum(_instrument_products, self.equation) @ inverse.T

    def _paper_blip_rows(self, meat: Array, ridge: Array | None) -> Array:
        """(B + n E)^-1 on the blip's scores less their projection on the propensity's."""
        size, blip = len(self.bread), self.equation.coefficients.blip
        if self.equation.coefficients.design.treatment.kind == "dose" and len(meat) > size:
            raise EstimationError(
                "cov_type='paper' needs a propensity fitted by maximum likelihood, and a dose's "
                "is fitted by least squares. Use 'robust' or 'bias_reduced'."
            )
        check_subjects(
            self._n_units - (len(meat) - size),
            len(blip),
            "cov_type='paper', after one is spent on each propensity term",
            self.working.products.unit_name,
        )
        projected = np.eye(size, len(meat))[blip]
        projected[:, size:] = -solve(steady(meat[size:, size:]), meat[size:, blip]).T
        bread = self.bread[np.ix_(blip, blip)]
        if ridge is not None:
            bread = bread + np.diag(self.scale * ridge[blip])
        return solve(bread, projected)
