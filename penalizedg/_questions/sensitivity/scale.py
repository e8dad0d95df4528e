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
        self.row_fit = moments.row_fit
        self._parts, self._sizes = self.means.joined(moments.means), moments.totals

    @property
    def effects(self) -> Estimates:
        return effects_of(self.full.sandwich.equation, self.means).combined(self.question.weights)

    def _variances(self, parts: Array) -> Array:
        """sigma^2 and nu^2 of each effect, with the subgroups' sizes taken as fixed."""
        means, moments = np.split(parts, [len(self.means.values)])
        squares, targets, products, bases, counted = moments.reshape(-1, 5).T
        up, down = self.full.sandwich.equation.compare(means[::2], means[1::2])[1]
        alphas = (up**2 * targets + 2 * up * down * products + down**2 * bases) / counted**2
        used, sizes = self.question.weights**2, self._sizes
        total = used @ sizes
        return np.array([used @ (sizes * squares) / total, used @ (alphas / sizes) * total])

    @cached_property
    def variances(self) -> Array:
        return self._variances(self._parts.values)

    @property
    def scales(self) -> Estimates:
        values = self._parts.values
        moved = (self._variances(values + step) for step in COMPLEX_STEP * 1j * np.eye(len(values)))
        slopes = np.column_stack([np.sqrt(each.prod(axis=0)).imag / COMPLEX_STEP for each in moved])
        return self._parts.through(np.sqrt(self.variances.prod(axis=0)), slopes)

    def variances_of(self, other: "BiasScale") -> Array:
        """The `other`'s, at these means: a ratio's alpha depends on them, but not its strength."""
        moments = other._parts.values[len(self.means.values) :]
        return other._variances(np.append(self.means.values, moments))
