"""Whether today's treatment "affects" the past, which it can only if the comparison is flawed.

Each placebo outcome is G-estimated with the fit's own adjustment, and one effect for everyone.
Under parallel trends it is an earlier change. Otherwise it is the mean of the subject's older
residuals, in a model without earlier outcomes, which would take up much of a lasting trait.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import Independence

from ..._attendance.model import weighed
from ..._attendance.schedule import sum_before
from ..._data.design import Design
from ..._data.links import Link
from ..._data.panel import Panel, sample_subjects
from ..._snmm.coefficients import Coefficients
from ..._snmm.course import earlier_outcomes, has_started, resting_arm
from ..._snmm.equation import Equation
from ..._stage.stage import Stage
from ..._utils.checks import Array
from ..._utils.errors import EstimationError
from ..._utils.linalg import wald_statistic
from ..._utils.partitions import Partitions
from ..estimates import EffectSummary, Estimates, pooled, pooled_covariance, zero_test

# A test that nobody asked for reads about this many rows, which takes under a second.
ROUTINE_ROWS = 200_000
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
        Its p-value, from an F distribution with the effective number of subjects or clusters.
    effects : DataFrame
        By lag, in the outcome's units, with the columns of ``average_effect``. Lags that the data
        do not reach are left out.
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


def _earlier_change(panel: Panel, lag: int, reach: int, table: Coefficients) -> Panel:
    """The change `lag` visits back, beside the regressors that the fit has for that change.

    It takes `reach` changes in a row before this one.
    """
    back, usable = partial(np.roll, shift=lag, axis=-1), panel.is_measured
    for _ in range(reach):
        usable = panel.is_measured & np.roll(usable, 1)
    return replace(
        panel,
        columns=np.vstack([panel.columns, back(table.stack(panel.columns, panel.treatment))]),
        outcome=back(panel.outcome - (0.0 if panel.offset is None else panel.offset)),
        weights=panel.weights * usable,
        offset=None,
    )


def _pre_trend(stage: Stage, lag: int) -> tuple[Design, Partitions[Panel]]:
    stage = stage.as_written()
    design, table = stage.design, Coefficients.of(stage.design, stage.design.treatment_free)
    added = [
        replace(design.columns[k], name=f"{name}, {lag} before")
        for k, name in zip(table.columns, table.names, strict=True)
    ]
    # If treatment can stop, a change holds the waning of one more, which must be known.
    reach = lag + (design.attendance.resting is None)
    panels = weighed(design, stage.panels).map(_earlier_change, lag, reach, table)
    return design.extended(added, "treatment_free"), panels


def _older_residuals(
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


def _history(stage: Stage, lag: int) -> tuple[Design, Partitions[Panel]]:
    design, panels = stage.design, stage.treated.panels
    if stage.course.never_changes:
        raise EstimationError(
            f"The treatment {design.treatment.name!r} never changes within a subject, so no "
            "outcome in the data came before it."
        )
    if design.attendance.is_terminal:
        raise EstimationError(
            f"{design.outcome.name!r} is an event that ends follow-up, so its earlier values are "
            "all 0, and there is nothing to compare."
        )
    earlier = set(earlier_outcomes(design, panels))
    gone = [k for k in range(len(design.columns)) if earlier.intersection(design.variables([k]))]
    short = design.without_modifiers(gone).revised(
        treatment_free=np.setdiff1d(design.treatment_free, gone)
    )
    solution = stage.with_rows(short, panels).solve()
    fit = (solution.working.products.equation, solution.params, resting_arm(design, stage.course))
    return design, panels.map(_older_residuals, lag, *fit)


def _counts(panel: Panel) -> Array:
    treated = np.count_nonzero(panel.treatment * panel.weights, axis=1)
    return np.column_stack([np.full(len(treated), np.count_nonzero(panel.counted_sizes)), treated])


def _effects(stage: Stage, lag: int) -> Estimates:
    is_differenced = stage.design.attendance.differenced
    stage = stage.with_settings(struct=Independence())
    design, panels = (_pre_trend if is_differenced else _history)(stage, lag)
    if not (counts := (panels := panels.persist()).total(_counts)).all():
        raise EstimationError("No treated visit has enough visits before it for a placebo test.")
    design = design.without_modifiers(design.blip[design.blip != design.blip[0]])
    # The propensity is fitted to the rows that remain, but a caller's classifier is not run again.
    past = Stage(replace(design, link=Link()), panels, stage.settings)
    if is_differenced or stage.settings.classifier is None:
        past = past.with_settings(classifier=None).unscored()
    solution = past.solve()
    products, sandwich = solution.stage.products, solution.sandwich
    table, influences = products.coefficients, sandwich.on_blip(sandwich.influences("bias_reduced"))
    found = Estimates(solution.params[table.blip], influences, counts, products.n_units)
    return found.combined(table.unscale[np.ix_(table.blip, table.blip)])


def _sampled(stage: Stage, share: float) -> Stage:
    """Any weights for dropout, and any classifier's propensities, stand as they are."""
    is_scored = stage.settings.classifier is not None and not stage.design.attendance.differenced
    panel = sample_subjects((stage.treated if is_scored else stage).panels, share)
    return replace(stage, panels=Partitions([replace(panel, weight_slopes=None)]))


def placebo(stages: list[Stage], lags: int, share: float) -> Placebo:
    """In each imputation's stage, on this `share` of the subjects, up to `lags` visits back."""
    stages = [_sampled(stage, share) if share < 1 else stage for stage in stages]
    first = 1 if stages[0].design.attendance.differenced else _FIRST_BACK
    by_lag: dict[int, list[Estimates]] = {}
    for lag in range(first, max(lags, first) + 1):
        try:
            by_lag[lag] = [_effects(stage, lag) for stage in stages]
        except EstimationError:
            if not by_lag:
                raise
            break
    answers = [reduce(Estimates.joined, each) for each in zip(*by_lag.values(), strict=True)]
    if np.isnan(pvalue := zero_test(answers)):
        raise EstimationError("Too few subjects or clusters for a placebo test. Try fewer lags.")
    effects = pooled(answers)
    statistic = wald_statistic(effects.values, pooled_covariance(answers))
    return Placebo(statistic, pvalue, list(by_lag), effects)
