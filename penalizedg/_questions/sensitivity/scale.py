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

from ..._data.design import Design
from ..._data.formula.columns import Column
from ..._data.panel import Panel
from ..._learning.revising import with_expected_powers
from ..._methods.base import FullModel, Method, full_model
from ..._snmm.equation import Equation
from ..._stage.stage import Stage
from ..._utils.checks import Array, quoted
from ..._utils.partitions import Partitions
from ..contrasts import Contrast
from ..effects.means import COMPLEX_STEP, effects_of, standardize
from ..effects.scores import Corrected, CorrectedDose, Modelled, RowFit, corrected, residuals
from ..estimates import Estimates


@dataclass(frozen=True, eq=False)
class _Moments(Modelled):
    """e^2, the products of the two means' weights on the outcome, and what those are divided by."""

    average: Corrected

    reads = ("untreated", "effects", "propensity")
    width = 6

    def __call__(self, chunk: Panel, fit: RowFit, contrast: Contrast) -> Array:
        equation, average = self.equation, self.average
        given = equation.link.blip_factors((chunk.treatment * fit.effects).sum(axis=0))
        counted, alphas = average.weights(chunk, chunk.treatment, fit, contrast)
        if isinstance(average, CorrectedDose):
            # This h has the mean 1, and brings in the error of the dose's estimated variance.
            by_overlap = replace(average, over="overlap")
            counted = by_overlap.weights(chunk, chunk.treatment, fit, contrast)[0]
        target, base = (
            alpha * equation.link.blip_factors((end * fit.effects).sum(axis=0)) / given
            for alpha, end in zip(alphas, contrast.ends(chunk), strict=True)
        )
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
        self._means = standardize(*asked, True).means
        moments = standardize(*asked, False, _moments)
        self._parts, self._sizes = self._means.joined(moments.means), moments.totals

    @property
    def effects(self) -> Estimates:
        return effects_of(self.full.sandwich.equation, self._means).combined(self.question.weights)

    def _variances(self, parts: Array) -> Array:
        """sigma^2 and nu^2 of each effect, with the subgroups' sizes taken as fixed."""
        means, moments = np.split(parts, [len(self._means.values)])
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

    def shares_of(self, names: list[str]) -> Array:
        """The outcome's and the treatment's share of a confounder like these variables.

        They are sigma^2 short / sigma^2 long - 1 and nu^2 long / nu^2 short - 1, where the short
        models lack the variables. Chance can take them outside 0 and 1.
        """
        short = BiasScale(_without(self.full.stage, names), self.full.method, self.question)
        # A ratio's alpha depends on the two means, and their change is no part of its strength.
        parts = np.append(self._means.values, short._parts.values[len(self._means.values) :])
        outcome, treatment = short._variances(parts) / self.variances
        return np.array([outcome - 1, 1 / treatment - 1])


def covariates(design: Design) -> list[str]:
    written = design.original
    return design.variables([*written.treatment_free, *written.blip, *written.propensity])


def read_benchmark(stage: Stage, benchmark: Any, by: list[Any]) -> list[str]:
    """The variables behind a name, or behind a list of names."""
    design, known = stage.design, covariates(stage.design)
    written = (k for k in range(design.original.n_columns) if design.variables([k]))
    spellings = {design.columns[k].term: design.variables([k]) for k in written}
    spellings |= {variable: [variable] for variable in known}
    given = list(benchmark) if isinstance(benchmark, list | tuple) else [benchmark]
    if not given or not all(isinstance(name, str) and name in spellings for name in given):
        raise ValueError(
            f"benchmark must name the model's covariates, which are {quoted(known, 30) or 'none'}; "
            f"got {benchmark!r}."
        )
    names = [variable for name in given for variable in spellings[name]]
    if shared := [name for name in names if name in subgroup_names(by)]:
        raise ValueError(
            f"benchmark names {quoted(shared)}, which is constant within the subgroups of by= and "
            "so cannot confound them. Choose another covariate."
        )
    if stage.settings.known_scores:
        raise ValueError(
            "A benchmark fits the propensity again without the covariate, but propensity_scores "
            "were given. Pass outcome_share= and treatment_share= instead."
        )
    return names


def subgroup_names(by: list[Any]) -> list[str]:
    return [column for column in by if isinstance(column, str)]


def _reads(design: Design, column: Column, names: list[str]) -> bool:
    variables = (variable for code in column.codes for variable in design.factors[code].variables)
    by_parents = (_reads(design, each, names) for each in getattr(column, "parents", ()))
    return any(variable in names for variable in variables) or any(by_parents)


def _without(stage: Stage, names: list[str]) -> Stage:
    """The models without any term, written or learned, that reads these variables."""
    design = stage.design
    gone = [k for k, column in enumerate(design.columns) if _reads(design, column, names)]
    # The main effect's column is the constant, which a factor that goes may have stood in for.
    untreated, propensity = (
        np.union1d(np.setdiff1d(model, gone), design.blip[: int(np.isin(model, gone).any())])
        for model in (design.treatment_free, design.propensity)
    )
    short = design.without_modifiers(gone).revised(treatment_free=untreated, propensity=propensity)
    if not np.isin(design.propensity, gone).any():
        return stage.with_rows(short, stage.treated.panels)
    return with_expected_powers(Stage(short, stage.panels, stage.settings).unscored())
