"""The shares of a hidden confounder that is as strong as some measured covariates.

With "short" for the models that lack those covariates,

    outcome share = sigma^2 short / sigma^2 - 1
    treatment share = E(alpha - alpha short)^2 / E(alpha short)^2

For a dose the second is nu^2 / nu^2 short - 1. For arms it would be too, but that difference rests
on the few rows with an unlikely treatment, and vanishes where both models' weights are capped. So
the expectation is taken over the arms that each row could have had, at their propensities.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._data.design import Design
from ..._data.formula.columns import Column
from ..._data.panel import Panel, sum_chunks
from ..._data.reading.containers import label_of, several_columns
from ..._learning.revising import with_expected_powers
from ..._snmm.treatment import with_reference
from ..._stage.stage import Stage
from ..._utils.checks import Array, quoted
from ..._utils.errors import EstimationError
from ..._utils.linalg import REDUNDANT, gram
from ..contrasts import Contrast
from ..effects.scores import Corrected, RowFit, corrected
from .scale import BiasScale, outcome_weights

_INVOLVED = 1e-6  # a coefficient among stored columns, whose spread is 1, that is not rounding


def covariates(design: Design) -> list[str]:
    written = design.original
    return design.variables([*written.treatment_free, *written.blip, *written.propensity])


def read_benchmark(stage: Stage, benchmark: Any, by: list[Any]) -> list[str]:
    """The variables behind a name, or behind a list of names."""
    design, present = stage.design, covariates(stage.design)
    written = (k for k in range(design.original.n_columns) if design.variables([k]))
    spellings = {design.columns[k].term: design.variables([k]) for k in written}
    spellings |= {variable: [variable] for variable in present}
    if isinstance(benchmark, pd.Series) and benchmark.name not in spellings:
        benchmark = benchmark.tolist() if benchmark.isin(spellings).all() else benchmark
    given = [label_of(each) for each in several_columns(benchmark)]
    if not given or not all(isinstance(name, str) and name in spellings for name in given):
        raise ValueError(
            "benchmark must name the model's covariates, which are "
            f"{quoted(present, 30) or 'none'}; got {quoted(given) or 'none'}."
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
    settings = stage.settings
    if not short.variables(propensity):  # a learner has nothing left to learn from
        settings = replace(settings, classifier=None)
    return with_expected_powers(Stage(short, stage.panels, settings).unscored())


def _squares(chunk: Panel, count: int) -> Array:
    return gram(chunk.columns[:count], chunk.weights)


def _refuse_stand_ins(stage: Stage, names: list[str]) -> None:
    """Leaving out a variable that others add up to, as a full set of dummies do, tests nothing."""
    design, count = stage.design, stage.design.original.n_columns
    squares = sum_chunks(stage.panels, _squares, count)
    staying = np.flatnonzero([not _reads(design, c, names) for c in design.columns[:count]])
    slopes = np.linalg.lstsq(squares[np.ix_(staying, staying)], squares[staying], REDUNDANT)[0]
    is_spanned = (slopes * squares[staying]).sum(axis=0) >= (1 - REDUNDANT) * np.diag(squares)
    for name in names:
        columns = [k for k in range(count) if design.variables([k]) == [name]]
        if columns and is_spanned[columns].all():
            involved = np.abs(slopes[:, columns]).max(axis=1) > _INVOLVED
            if others := design.variables(staying[involved]):
                raise EstimationError(
                    f"{name!r} follows from {quoted(others)}, so the fit is the same without it. "
                    f"Name them together, as benchmark={[*names, *others]}, or take the redundant "
                    "one out of the formula."
                )


def _expected_squares(
    panel: Panel,
    short: Array,
    codes: Array,
    average: Corrected,
    row_fit: Callable[[Panel], RowFit],
    contrasts: list[Contrast],
    slopes: Array,
) -> Array:
    """By contrast and subgroup, the expected sums of alpha^2, alpha alpha', alpha'^2, h and h'.

    A prime marks the short propensity. `slopes` are the effects' in their two means.
    """
    panel, count = replace(panel, subgroups=codes), slopes.shape[-1]
    fit, members = row_fit(panel), average.members(panel, count)
    arms = np.eye(len(short) + 1)[:, 1:, None] * np.ones(panel.n_rows)
    sums = np.zeros((5, len(contrasts), count))
    for arm, chance in zip(arms, with_reference(fit.propensity), strict=True):
        for k, contrast in enumerate(contrasts):
            fits = (fit, fit._replace(propensity=short))
            found = np.array([outcome_weights(average, panel, arm, f, contrast) for f in fits])
            alpha, other = (found[:, 1:] * slopes[:, k, codes]).sum(axis=1)
            terms = (alpha**2, alpha * other, other**2, *found[:, 0])
            sums[:, k] += members.sums(chance * np.array(terms)).T
    return sums.reshape(5, -1)


def _one_group(panel: Panel) -> Array:
    return np.zeros(panel.n_rows, dtype=int)


def _share_of_arms(scale: BiasScale, short: Stage) -> Array:
    question, equation = scale.question, scale.full.sandwich.equation
    panels, means = scale.full.stage.treated.panels, scale.means.values
    count, codes = question.subgroups or (1, panels.map(_one_group))
    slopes = equation.compare(means[::2], means[1::2])[1].reshape(2, -1, count)
    average = corrected(equation, question.over, panels, count)
    chances = short.treated.panels.map(getattr, "propensity")
    sums = panels.total(
        _expected_squares, chances, codes, average, scale.row_fit, question.contrasts, slopes
    )
    squares, products, short_squares, size, short_size = sums
    without = short_squares / short_size**2
    apart = squares / size**2 - 2 * products / (size * short_size) + without
    return (question.weights**2 @ apart) / (question.weights**2 @ without)


def shares_of(scale: BiasScale, names: list[str]) -> Array:
    """The outcome's and the treatment's, for each effect. They can lie outside 0 and 1."""
    stage = scale.full.stage
    _refuse_stand_ins(stage, names)
    short = BiasScale(_without(stage, names), scale.full.method, scale.question)
    outcome, treatment = scale.variances_of(short) / scale.variances
    if stage.design.treatment.kind == "dose":
        return np.array([outcome - 1, 1 / treatment - 1])
    return np.array([outcome - 1, _share_of_arms(scale, short.full.stage)])
