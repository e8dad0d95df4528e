"""Whether today's treatment "affects" the past, which it can only if the comparison is flawed.

Each placebo outcome is G-estimated with the fit's own adjustment, and one effect for everyone.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod.cov_struct import Independence

from ..._attendance.model import weighed
from ..._attendance.schedule import sum_before
from ..._data.design import Design
from ..._data.links import Link
from ..._data.panel import Panel
from ..._snmm.coefficients import Coefficients
from ..._snmm.course import earlier_outcomes, has_started, resting_arm
from ..._snmm.equation import Equation
from ..._stage.stage import Stage
from ..._utils.checks import Array
from ..._utils.errors import EstimationError
from ..._utils.linalg import gram
from ..._utils.partitions import Partitions
from ..._utils.pooling import joint_test
from ..analysis import Analysis
from ..estimates import EffectSummary, Estimates, pooled
from .setup import whole_rows

_FIRST_BACK = 2  # visits; the last one's outcome is often adjusted for, and then shows nothing


@dataclass(frozen=True, eq=False)
class PlaceboTest:
    """A test that today's treatment has no effect on earlier outcomes.

    A small p-value says that older history predicts treatment. It does not prove a bias, and a
    large one does not prove that there is none.

    Attributes
    ----------
    statistic : float
        The Wald statistic of all the `effects`.
    pvalue : float
        Its p-value.
    effects : DataFrame
        By lag, in the outcome's units, with the columns of ``average_effect``.
    """

    statistic: float
    pvalue: float
    effects: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"Placebo test: statistic {self.statistic:.2f}, p = {self.pvalue:.3g}\n{self.effects}"
        )


class Placebo(NamedTuple):
    """The test as a file holds it."""

    statistic: float
    pvalue: float
    lags: list[int]
    effects: EffectSummary

    def published(self, design: Design, alpha: float = 0.05) -> PlaceboTest:
        index = pd.Index(self.lags, name="lag")
        if len(names := [column.name for column in design.treatment_columns]) > 1:
            index = pd.MultiIndex.from_product([index, names], names=["lag", "contrast"])
        return PlaceboTest(self.statistic, self.pvalue, self.effects.table(Link(), index, alpha))


def _earlier_change(panel: Panel, lag: int, table: Coefficients, lasts: bool) -> Panel:
    """The change `lag` visits back, beside that visit's regressors."""
    usable, follows = panel.is_measured & (panel.is_eligible | lasts), panel.is_measured
    for _ in range(lag):
        usable = follows & np.roll(usable, 1)
    back = partial(np.roll, shift=lag, axis=-1)
    regressors = back(table.stack(panel.columns, panel.treatment))
    outcome = back(panel.outcome - (0.0 if panel.offset is None else panel.offset))
    return replace(
        panel,
        columns=np.vstack([panel.columns, regressors]),
        outcome=outcome,
        weights=panel.weights * usable,
        offset=None,
    )


def _pre_trend(analysis: Analysis, lag: int) -> tuple[Design, Partitions[Panel]]:
    stage = whole_rows(analysis)[0].stage.as_written()
    design, table = stage.design, Coefficients.of(stage.design, stage.design.treatment_free)
    added = [
        replace(design.columns[k], name=f"{name}, {lag} before")
        for k, name in zip(table.columns, table.names, strict=True)
    ]
    lasts = design.attendance.resting is not None
    panels = weighed(design, stage.panels).map(_earlier_change, lag, table, lasts)
    return design.extended(added, "treatment_free"), panels


def _past_residuals(
    panel: Panel, lag: int, equation: Equation, params: Array, resting: Array | None
) -> Panel:
    """The mean of the subject's residuals from `lag` visits back and earlier."""
    design = equation.coefficients.design
    fitted = equation.means(panel.columns, panel.treatment, panel.offset, params)
    residuals = (design.raw_outcome(panel.outcome) - fitted) / design.outcome.unit
    sums = sum_before(panel, np.array([residuals, np.ones(panel.n_rows)]) * (panel.weights > 0))
    total, count = np.roll(sums, lag - 1, axis=1) * (panel.positions >= lag)
    usable = (count > 0) & (True if resting is None else ~has_started(panel, resting))
    outcome = total / np.maximum(count, 1)
    return replace(panel, outcome=outcome, weights=panel.weights * usable, offset=None)


def _history(analysis: Analysis, lag: int) -> tuple[Design, Partitions[Panel]]:
    stage = analysis.stage.with_settings(struct=Independence())
    design, panels = stage.design, stage.treated.panels
    if stage.course.never_changes:
        raise EstimationError(
            f"The treatment {design.treatment.name!r} never changes within a subject, so no "
            "outcome in the data came before it."
        )
    earlier = set(earlier_outcomes(design, panels))
    gone = [k for k in range(len(design.columns)) if earlier.intersection(design.variables([k]))]
    short = design.without_modifiers(gone).revised(
        treatment_free=np.setdiff1d(design.treatment_free, gone)
    )
    solution = stage.with_rows(short, panels).solve()
    fit = (solution.working.products.equation, solution.params, resting_arm(design, stage.course))
    return design, panels.map(_past_residuals, lag, *fit)


def _counts(panel: Panel) -> Array:
    treated = np.count_nonzero(panel.treatment * panel.weights, axis=1)
    return np.column_stack([np.full(len(treated), np.count_nonzero(panel.counted_sizes)), treated])


def _effects(analysis: Analysis, lag: int) -> Estimates:
    design, panels = (_pre_trend if analysis.fitted.design.attendance.differenced else _history)(
        analysis, lag
    )
    if not (counts := panels.total(_counts)).all():
        raise EstimationError(
            f"No treated visit has an outcome {lag} visit(s) before it to compare."
        )
    design = replace(
        design.without_modifiers(design.blip[design.blip != design.blip[0]]), link=Link()
    )
    settings = replace(analysis.stage.settings, struct=Independence())
    solution = Stage(design, panels.persist(), settings).unscored().solve()
    table, sandwich = solution.stage.products.coefficients, solution.sandwich
    influences = sandwich.on_blip(sandwich.influences("bias_reduced"))
    found = Estimates(
        solution.params[table.blip], influences, counts, solution.stage.products.n_units
    )
    return found.combined(table.unscale[np.ix_(table.blip, table.blip)])


def placebo(analysis: Analysis, lags: int) -> Placebo:
    first = 1 if analysis.fitted.design.attendance.differenced else _FIRST_BACK
    used = list(range(first, max(lags, first) + 1))
    answers = [
        reduce(Estimates.joined, (_effects(v, lag) for lag in used)) for v in analysis.versions
    ]
    effects, values = pooled(answers), np.array([each.values for each in answers])
    covariances = np.array([each.influences.total(gram) for each in answers])
    test = joint_test(values, covariances, float(np.min(effects.df)))
    size = values.shape[1]
    return Placebo(
        size * test.statistic, float(stats.f.sf(test.statistic, size, test.df)), used, effects
    )
