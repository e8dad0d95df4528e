"""The past: the last outcome, treatment and covariates, and the running means of the first two.

They go together. The last outcome alone is a collider, between the last treatment and whatever
lasting trait it shows.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from .._data.design import Design
from .._data.formula.derived import Past
from .._data.formula.factors import Factor
from .._data.panel import Panel
from .._stage.stage import Stage
from .._study.outcome import Repeated
from .._study.timeline import ENROLLED
from .._utils.checks import Array
from .._utils.partitions import Partitions

FIRST_VISIT, AFTER_A_GAP = Past.named("first visit", "flag"), Past.named("after a gap", "flag")
NO_OUTCOME_YET = Past.named("no outcome yet", "flag")


def has_outcome(panel: Panel) -> Array:
    return panel.is_measured & (panel.visits.kind != ENROLLED)


def _covariates(design: Design) -> Array:
    places = np.union1d(design.treatment_free, design.propensity)
    return np.array([k for k in places if design.columns[k].parts], dtype=int)


def _uses_outcomes(design: Design) -> bool:
    """An event is 0 until follow-up ends, and a final outcome comes after all treatments."""
    return isinstance(design.study.outcome, Repeated)


def past_columns(design: Design) -> list[Past]:
    """In the order of `past_values`. The lagged covariates come last."""
    columns = []
    if _uses_outcomes(design):
        outcome = design.outcome
        name = outcome.name if design.link.is_linear else f"log1p({outcome.name})"
        columns += [
            replace(Past.named(f"last({name})", "last", outcome), of_outcome=True),
            replace(Past.named(f"mean_before({name})", "mean", outcome), of_outcome=True),
            NO_OUTCOME_YET,
        ]
    for role, function in (("last", "last"), ("mean", "mean_before")):
        columns += [Past.named(f"{function}({c.name})", role, c) for c in design.treatment_columns]
    covariates = (design.columns[k] for k in _covariates(design))
    return columns + [Past.named(f"last({c.name})", "last", c) for c in covariates]


def n_lagged_covariates(design: Design) -> int:
    return len(_covariates(design))


def _before(panel: Panel, is_known: Array) -> Array:
    """For each row, its subject's latest earlier one among these, or -1."""
    return np.where(panel.positions > 0, np.roll(panel.latest(is_known), 1), -1)


def _last_and_mean(panel: Panel, values: Array, is_known: Array) -> Array:
    before, counts = _before(panel, is_known), panel.sum_before(1 * is_known)
    means = panel.sum_before(values * is_known) / counts.clip(1)
    return np.where(before < 0, np.nan, np.vstack([values[:, before], means]))


def past_values(panel: Panel, design: Design) -> Array:
    """NaN where no earlier visit has the value. After a gap, the latest that is known serves."""
    is_complete, values = panel.visits.is_complete, []
    if _uses_outcomes(design):
        outcome = panel.outcome if design.link.is_linear else np.log1p(panel.outcome.clip(0))
        if panel.offset is not None:  # it is the rate that people respond to, and not the count
            outcome = outcome - panel.offset
        earlier = _last_and_mean(panel, outcome[None], has_outcome(panel))
        values += [earlier, np.isnan(earlier[:1])]
    values.append(_last_and_mean(panel, panel.treatment, is_complete))
    before = _before(panel, is_complete)
    values.append(np.where(before < 0, np.nan, panel.columns[_covariates(design)][:, before]))
    return np.vstack(values)


class PastTerms(Protocol):
    """Columns of the past and their values. The last two flag the rows whose past is unknown."""

    @property
    def columns(self) -> list[Past]: ...

    def values(self, panel: Panel) -> Array: ...


class Adjustment(NamedTuple):
    """Which of the `past_columns` of a `design` to add, by their `places`, and their `means`."""

    design: Design
    places: Array
    means: Array

    @property
    def columns(self) -> list[Past]:
        """With the flags of the rows whose last visit is not known, which come last."""
        every = past_columns(self.design)
        pairs = zip(self.places, self.means.tolist(), strict=True)
        return [*(replace(every[k], mean=mean) for k, mean in pairs), FIRST_VISIT, AFTER_A_GAP]

    def values(self, panel: Panel) -> Array:
        centred = past_values(panel, self.design)[self.places] - self.means[:, None]
        is_first = _before(panel, panel.visits.is_complete) < 0
        return np.vstack([np.nan_to_num(centred), is_first, ~is_first & ~panel.follows_last()])


def _with_values(panel: Panel, values: Array, used: Array) -> Panel:
    return replace(panel, columns=np.vstack([panel.columns, values[used]]))


def _n_nonzero(values: Array) -> Array:
    return np.count_nonzero(values, axis=1)


def with_columns(stage: Stage, columns: list[Past], values: Partitions[Array]) -> Stage:
    """A stage as written, as if the caller had adjusted for these too. Empty ones are left out.

    A propensity that the caller wrote stays as it is, and none needs a modifier.
    """
    design, used = stage.design, np.flatnonzero(values.total(_n_nonzero))
    columns = [columns[k] for k in used]
    models = ["treatment_free"]
    if not stage.settings.given_terms and all(each.role != "modifier" for each in columns):
        models.append("propensity")
    factors = {**design.factors, **{each.name: Factor(each.name, ()) for each in columns}}
    design = replace(design.extended(columns, *models), factors=factors, written=None)
    return Stage(design, stage.panels.map(_with_values, values, used).persist(), stage.settings)


def with_past(stage: Stage, adjustment: PastTerms) -> Stage:
    return with_columns(stage, adjustment.columns, stage.panels.map(adjustment.values).persist())
