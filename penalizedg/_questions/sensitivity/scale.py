"""S, the most that a hidden confounder of unit strength can move an average effect.

    S^2 = sigma^2 nu^2,    sigma^2 = mean(e^2),    nu^2 = mean(alpha^2)

e is the residual, and alpha the weight of a row's outcome in the corrected average under
independence (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis 2022). The means are over the rows
of the subgroups that the effect concerns. A ratio's alpha is that of its logarithm, to first order.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.genmod.cov_struct import Independence

from ..._data.panel import Panel
from ..._methods.base import FullModel, Method, full_model
from ..._snmm.equation import Equation
from ..._stage.stage import Stage
from ..._utils.checks import Array
from ..._utils.linalg import apply_matrices
from ..._utils.partitions import Partitions
from ..contrasts import Contrast
from ..effects.means import COMPLEX_STEP, effects_of, standardize
from ..effects.scores import Corrected, CorrectedDose, Modelled, RowFit, corrected, residuals
from ..estimates import Estimates


def outcome_weights(
    average: Corrected, chunk: Panel, treatment: Array, fit: RowFit, contrast: Contrast
) -> list[Array]:
    """For rows with this `treatment`: h, and the outcome's weight in each of the two means."""
    counted, alphas = average.weights(chunk, treatment, fit, contrast)
    blips = (((end - treatment) * fit.effects).sum(axis=0) for end in contrast.ends(chunk))
    factors = map(average.equation.link.blip_factors, blips)
    return [counted, *(alpha * factor for alpha, factor in zip(alphas, factors, strict=True))]


@dataclass(frozen=True, eq=False)
class _Moments(Modelled):
    """e^2, the products of the two means' weights on the outcome, and what those are divided by."""

    average: Corrected

    reads = ("untreated", "effects", "propensity")
    width = 6

    def __call__(self, chunk: Panel, fit: RowFit, contrast: Contrast) -> Array:
        equation, average = self.equation, self.average
        counted, target, base = outcome_weights(average, chunk, chunk.treatment, fit, contrast)
        if isinstance(average, CorrectedDose):
            # This h has the mean 1, and brings in the error of the dose's estimated variance.
            by_overlap = replace(average, over="overlap")
            counted = by_overlap.weights(chunk, chunk.treatment, fit, contrast)[0]
        given = equation.link.blip_factors((chunk.treatment * fit.effects).sum(axis=0))
        error = residuals(equation, chunk, fit)[0] * given
        return np.array(
            [error**2, target**2, target * base, base**2, counted, np.ones(chunk.n_rows)]
        )


def _moments(equation: Equation, over: str, *rows: Any) -> _Moments:
    return _Moments(equation, over, corrected(equation, over, *rows))


@dataclass(frozen=True, eq=False)
class Question:
    """Which effects: the rows of `weights` combine the averages, by contrast and then subgroup."""

    contrasts: list[Contrast]
    over: str
    subgroups: tuple[int, Partitions[Array]] | None
    weights: Array


class BiasScale:
    """The `effects` of a question under independence, with their `variances` and their `scales`."""

    def __init__(self, stage: Stage, method: Method, question: Question) -> None:
        self.question = question
        self.full: FullModel = full_model(stage.with_settings(struct=Independence()), method, True)
        asked = (self.full, question.contrasts, question.over, question.subgroups)
        self.means, moments = standardize(*asked, True).means, standardize(*asked, False, _moments)
        self.row_fit, self._moments = moments.row_fit, moments.means.values.reshape(-1, 5)
        self._parts, self._sizes = self.means.joined(moments.means), moments.totals

    @property
    def effects(self) -> Estimates:
        return effects_of(self.full.sandwich.equation, self.means).combined(self.question.weights)

    def _by_cell(self, means: Array, moments: Array) -> Array:
        """The mean e^2 and alpha^2 of each contrast's subgroups, from their rows of the parts."""
        squares, targets, products, bases, counted = moments.T
        up, down = self.full.sandwich.equation.compare(*means.T)[1]
        alphas = (up**2 * targets + 2 * up * down * products + down**2 * bases) / counted**2
        return np.array([squares, alphas])

    @cached_property
    def _mixing(self) -> Array:
        """From `_by_cell` to each effect's sigma^2 and nu^2, with the subgroups' sizes as fixed."""
        used, sizes = self.question.weights**2, self._sizes
        total = (used @ sizes)[:, None]
        return np.array([used * sizes / total, used / sizes * total])

    @property
    def variances(self) -> Array:
        return self.variances_of(self)

    @property
    def scales(self) -> Estimates:
        """A cell's terms depend on its own parts alone, so one step moves a part in every cell."""
        means = self.means.values.reshape(-1, 2)
        steps = np.hstack([means, self._moments]) + COMPLEX_STEP * 1j * np.eye(7)[:, None]
        in_parts = [self._by_cell(*np.hsplit(each, [2])).imag / COMPLEX_STEP for each in steps]
        values = np.sqrt((variances := self.variances).prod(axis=0))
        in_cells = self._mixing * (values / (2 * variances))[..., None]
        slopes = np.einsum("vec,pvc->ecp", in_cells, in_parts)
        blocks = [block.reshape(len(values), -1) for block in np.dsplit(slopes, [2])]
        return self._parts.through(values, np.hstack(blocks))

    def variances_of(self, other: "BiasScale") -> Array:
        """The `other`'s, at these means: a ratio's alpha depends on them, but not its strength."""
        return apply_matrices(
            other._mixing, self._by_cell(self.means.values.reshape(-1, 2), other._moments)
        )
