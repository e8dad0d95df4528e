"""Whether today's treatment "affects" the past, which it can only if the comparison is flawed.

Each placebo outcome is G-estimated with the fit's own adjustment, and one effect for everyone.
What that outcome is depends on the assumption, and each identification has its own.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import Independence

from ..._data.design import Design
from ..._data.links import Link
from ..._data.panel import Panel, sample_subjects
from ..._stage.settings import independent
from ..._stage.stage import Stage
from ..._utils.checks import Array
from ..._utils.errors import EstimationError
from ..._utils.linalg import wald_statistic
from ..._utils.partitions import Partitions
from ..._utils.warnings import remark
from ..estimates import EffectSummary, Estimates, pooled, pooled_covariance, zero_test

_FEW = remark("few-treated", "Few were treated.")


@dataclass(frozen=True, eq=False)
class PlaceboTest:
    """A test that today's treatment has no effect on earlier outcomes.

    A small p-value says that older history predicts treatment. It does not prove a bias, and a
    large one does not prove that there is none.

    Attributes
    ----------
    statistic : float
        The Wald statistic of all the `effects` or, if few were treated, of the clearest.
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


def _counts(panel: Panel) -> Array:
    treated = np.count_nonzero(panel.treatment * panel.weights, axis=1)
    return np.column_stack([np.full(len(treated), np.count_nonzero(panel.counted_sizes)), treated])


def constant_effects(stage: Stage) -> Estimates:
    """One effect for everyone, under independence and in the caller's units."""
    design, panels = stage.design, stage.panels.persist()
    design = design.without_modifiers(design.blip[design.blip != design.blip[0]])
    solution = Stage(design, panels, independent(stage.settings)).solve()
    products, sandwich = solution.stage.products, solution.sandwich
    table, influences = products.coefficients, sandwich.on_blip(sandwich.influences("bias_reduced"))
    found = Estimates(
        solution.params[table.blip], influences, panels.total(_counts), products.n_units
    )
    if sandwich.few_treated is not None:
        found = found.noting([_FEW])
    return found.combined(table.unscale[np.ix_(table.blip, table.blip)])


def _effects(stage: Stage, lag: int) -> Estimates:
    past = stage.design.study.identification.placebo(
        stage.with_settings(struct=Independence()), lag
    )
    if not (panels := past.panels.persist()).total(_counts).all():
        raise EstimationError("No treated visit has enough visits before it for a placebo test.")
    return constant_effects(Stage(replace(past.design, link=Link()), panels, past.settings))


def _sampled(stage: Stage, share: float) -> Stage:
    """Any weights for dropout, and any classifier's propensities, stand as they are."""
    panel = sample_subjects(stage.panels, share)
    return replace(stage, panels=Partitions([replace(panel, weight_slopes=None)]))


def placebo(stages: list[Stage], lags: int, share: float) -> Placebo:
    """In each imputation's stage, on this `share` of the subjects, up to `lags` visits back."""
    stages = [_sampled(stage, share) if share < 1 else stage for stage in stages]
    first = stages[0].design.study.identification.first_placebo_lag
    by_lag: dict[int, list[Estimates]] = {}
    for lag in range(first, max(lags, first) + 1):
        try:
            by_lag[lag] = [_effects(stage, lag) for stage in stages]
        except EstimationError:
            if not by_lag:
                raise
            break
    answers = [reduce(Estimates.joined, each) for each in zip(*by_lag.values(), strict=True)]
    effects = pooled(answers)
    if _FEW in effects.findings:  # they cannot show how the lags go together, so it is Bonferroni's
        table = effects.table(Link(), None, 0.05)
        pvalue = min(len(table) * float(table["pvalue"].min()), 1.0)
        statistic = float(np.max((effects.values / effects.errors) ** 2))
        return Placebo(statistic, pvalue, list(by_lag), effects)
    if np.isnan(pvalue := zero_test(answers)):
        raise EstimationError("Too few subjects or clusters for a placebo test. Try fewer lags.")
    statistic = wald_statistic(effects.values, pooled_covariance(answers))
    return Placebo(statistic, pvalue, list(by_lag), effects)
