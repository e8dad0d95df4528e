"""The one backward recursion behind every answer over several visits.

With V_0 = 0, for k = 1, 2, ... visits left:

    target[j] = reward[j] + V_k-1[j + 1]
    G-estimate gamma_k, the blip of A[j] on target[j], over all the rows j that have k visits left
    V_k[j] = target[j] + (d[j] - A[j]) gamma_k[j]        (under the log link, a blip multiplies)

V_k is what the k visits from j on would have brought under the treatments d. The reward is each
visit's outcome for a total, and else only the last's. After a death or an ending event V is 0.

Each stage is fitted under independence: its target overlaps later rows' treatments, so any other
weighting would be biased. All rows stay in the panel, and those without a window have no weight.
A panel's `through` has the slopes of its outcome in the earlier stages' blips, so that each
subject's influence on those reaches every later estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod.cov_struct import Independence

from ..._attendance.schedule import schedule_of
from ..._data.design import Design
from ..._data.links import Link
from ..._data.panel import Panel, sum_chunks
from ..._fitting.fitted import FittedModel
from ..._fitting.repeating import repeat
from ..._methods.base import Choice, FullModel
from ..._snmm.coefficients import Coefficients
from ..._snmm.nuisance import Nuisance, through_blips
from ..._snmm.products import Treated
from ..._stage.stage import Stage
from ..._utils.checks import Array, known
from ..._utils.errors import EstimationError
from ..._utils.linalg import gram, independent_columns
from ..._utils.partitions import Partitions
from ..._utils.warnings import Finding
from ..estimates import Estimates
from .windows import Visits, ahead

# The treatments d: a column of one value for all rows, or each row's.
Assigned = Array | Partitions[Array]


def _first_targets(visits: Visits) -> Panel:
    return replace(visits.panel, weights=visits.panel.weights * visits.panel.is_measured)


def _next_targets(
    pair: tuple[Visits, Panel], k: int, origin: float | None, is_planned: Array
) -> Panel:
    """From V_k-1. `origin` is the stored value of an outcome of 0 if outcomes add up, else None."""
    (first, reaches, log_step, step_slopes), values = pair
    goes_on = reaches & (ahead(values.weights) > 0)
    outcome, offset = ahead(values.outcome) * goes_on, values.offset
    weights = ahead(values.weights) * np.exp(log_step) * goes_on
    slopes = (ahead(known(values.weight_slopes)) + step_slopes) * goes_on
    if origin is None:
        offset = None if offset is None else ahead(offset)
    else:
        schedule = schedule_of(first)
        is_planned = np.append(is_planned, False)[
            np.minimum(schedule.number + k - 1, len(is_planned))
        ]
        ends = first.ended & (schedule.due >= k - 1) & is_planned
        outcome += (first.outcome - origin) * first.is_measured + origin * ends
        weights = (weights + first.weights * ends) * (first.measured is None or first.measured >= 0)
        slopes += known(first.weight_slopes) * ends
    through = ahead(known(values.through)) * goes_on
    return replace(
        values,
        outcome=outcome,
        weights=weights,
        weight_slopes=slopes,
        offset=offset,
        through=through,
    )


def _with_weight(pair: tuple[Panel, Array]) -> Panel:
    """The rows of a stage, whose influences start with those on a propensity that it borrows."""
    panel, borrowed = pair
    inherited = np.vstack([borrowed, known(panel.inherited)])
    return replace(panel, weights=panel.weights * panel.is_eligible, inherited=inherited)


def _no_influences(panel: Panel) -> Array:
    return np.empty((0, len(panel.units.sizes)))


def _with_propensity(pair: tuple[Panel, Panel]) -> Panel:
    return replace(pair[0], propensity=pair[1].propensity)


def _values(parts: tuple[tuple[Panel, Array], Array], table: Coefficients, params: Array) -> Panel:
    (panel, influences), assigned = parts
    panel, link = table.design.complete(panel), table.design.link
    change = (assigned - panel.treatment) * (panel.is_eligible & (panel.weights > 0))
    blip = (change * table.predictors(panel.columns, params)[1]).sum(axis=0)
    values = link.without_blip(panel.outcome, -blip)
    through = [known(panel.through) * link.blip_factors(blip), [change * link.mean_slopes(values)]]
    inherited = np.vstack([known(panel.inherited), influences])
    return replace(panel, outcome=values, through=np.concatenate(through), inherited=inherited)


def _squares(chunk: Panel, columns: Array) -> Array:
    return gram(chunk.columns[columns], chunk.weights)


def for_all(piece: Any, assigned: Array) -> Array:
    return assigned


class Values(NamedTuple):
    """Panels whose outcome is a target or a V, and the blips that went into it."""

    panels: Partitions[Panel]
    blips: tuple[Coefficients, ...]


@dataclass(frozen=True, eq=False)
class Step:
    """One stage in one data set: its `targets`, what was selected on them, and any doubts."""

    targets: Values
    choice: Choice
    findings: list[Finding]

    @property
    def full(self) -> FullModel:
        return self.choice.full_model.flexible

    def values(self, assigned: Assigned) -> Values:
        full, (panels, blips) = self.full, self.targets
        table = full.stage.products.coefficients
        if not isinstance(assigned, Partitions):
            assigned = panels.map(for_all, assigned)
        parts = panels.pair(full.sandwich.on_blip(full.influences)).pair(assigned)
        blip = table.subset(table.blip)
        return Values(parts.map(_values, blip, full.params[table.blip]).persist(), (*blips, blip))


@dataclass(eq=False)
class Recursion:
    """The stages of one analysis, fitted in all of its imputations at once.

    `stages` are the rows as written. `firsts` may hold their fits, which then serve as stage 1.
    `is_planned` says which visits, by number, have an outcome. A treatment that is assigned `once`
    leaves nothing to decide later, so each of its stages stands `alone`.
    """

    fitted: FittedModel
    stages: list[Stage]
    visits: list[Partitions[Visits]]
    total: bool
    is_planned: Array
    firsts: list[Choice] | None = None
    once: bool = False
    later_link: Link | None = None
    tick: Callable[[], Any] = lambda: None

    @property
    def design(self) -> Design:
        return self.stages[0].design

    @property
    def counts_the_dead(self) -> bool:
        """A total stops growing at a death. A sum of changes is an outcome, and is then unknown."""
        return self.total and not self.design.attendance.differenced

    @cached_property
    def first_targets(self) -> list[Values]:
        return [Values(each.map(_first_targets), ()) for each in self.visits]

    def next_targets(self, values: list[Values], k: int) -> list[Values]:
        outcome = self.design.outcome
        origin = -outcome.centre / outcome.unit if self.total else None
        arguments = (k, origin, self.is_planned & self.counts_the_dead)
        return [
            Values(visits.pair(panels).map(_next_targets, *arguments).persist(), blips)
            for visits, (panels, blips) in zip(self.visits, values, strict=True)
        ]

    @cached_property
    def first_steps(self) -> list[Step]:
        if self.firsts is None:
            return self.alone(1)
        return [Step(*pair, []) for pair in zip(self.first_targets, self.firsts, strict=True)]

    @cached_property
    def _lenders(self) -> list[tuple[Stage, Partitions[Array]]]:
        """The first stage, and the influences on its propensity."""
        stages = [
            step.choice.stage.with_settings(struct=Independence()) for step in self.first_steps
        ]
        return [(stage, _propensity_influences(stage.treated)) for stage in stages]

    def _stage(self, version: int, targets: Values, design: Design) -> Stage:
        """Later stages borrow the first one's propensity, unless that had other visits."""
        panels, blips = targets
        if blips and self.is_planned.all():
            lender, borrowed = self._lenders[version]
            rows = panels.pair(lender.treated.panels).map(_with_propensity).pair(borrowed)
            nuisance = Nuisance(lender.treated.model, True, blips)
            stage = lender.with_rows(design, rows.map(_with_weight), nuisance)
            stage = stage.sharing(remarks=(), blips=blips)
        else:
            design = replace(design, propensity=design.original.propensity)
            panels = panels.pair(panels.map(_no_influences)).map(_with_weight).persist()
            settings = replace(self.stages[version].settings, struct=Independence())
            stage = Stage(design, panels, settings, blips=blips).unscored()
        return stage

    def _fit(self, targets: list[Values], designs: list[Design], k: int) -> list[Step]:
        # What the fit set aside stays aside, though a stage may have too few events to tell.
        fitted = self.fitted.design
        if len(aside := np.setdiff1d(fitted.original.blip, fitted.blip)):
            designs = [design.without_modifiers(aside) for design in designs]
        stages = [
            self._stage(v, *pair) for v, pair in enumerate(zip(targets, designs, strict=True))
        ]
        method = self.fitted.method
        if (
            method.cov_type == "paper" and k > 1
        ):  # it has no form for estimates that build on others
            method = replace(method, cov_type="robust")
        with at_stage(k):
            choices = repeat(replace(self.fitted, method=method), without_constants(stages))
            steps = [Step(*pair, []) for pair in zip(targets, choices, strict=True)]
            for step in steps:
                step.findings.extend([*step.choice.stage.remarks, *step.full.remarks])
        self.tick()
        return steps

    def as_given(self, length: int) -> Iterator[list[Values]]:
        """Each stage's targets under the treatments that were given, which need no blip."""
        yield (targets := self.first_targets)
        for k in range(2, length + 1):
            yield (targets := self.next_targets(targets, k))

    def alone(self, k: int) -> list[Step]:
        *_, targets = self.as_given(k)
        return self._fit(targets, [self.design] * len(targets), k)

    def keep(self, table: Coefficients, params: Array) -> None:
        """From now on, always keep the written modifiers that these coefficients have."""
        method, used = (
            self.fitted.method,
            table.columns[table.modifiers[params[table.modifiers] != 0]],
        )
        kept = {*method.unpenalized, *np.flatnonzero(np.isin(self.design.blip, used)).tolist()}
        self.fitted = replace(self.fitted, method=replace(method, unpenalized=tuple(sorted(kept))))

    def step(self, before: list[Step], values: list[Values], k: int) -> list[Step]:
        """Stage k, from the models as written beside the columns that earlier blips use."""
        designs = [step.full.stage.design.restarted() for step in before]
        targets = self.next_targets(values, k)
        if self.later_link is not None:
            designs = [replace(design, link=self.later_link) for design in designs]
            targets = [Values(each.map(_without_offset), blips) for each, blips in targets]
        return self._fit(targets, _one_design(designs), k)

    def run(self, length: int, assigned: list[Assigned]) -> Iterator[list[Step]]:
        """Each stage under later treatments that do not depend on the stage."""
        yield (steps := self.first_steps)
        for k in range(2, length + 1):
            values = [step.values(d) for step, d in zip(steps, assigned, strict=True)]
            yield (steps := self.step(steps, values, k))


def _propensity_influences(treated: Treated) -> Partitions[Array]:
    every = treated.nuisance.influences(treated.panels)
    return every.map(np.take, np.arange(len(treated.model.params)), 0).persist()


def _without_offset(panel: Panel) -> Panel:
    return replace(panel, offset=None)


def _one_design(designs: list[Design]) -> list[Design]:
    """Imputations have the same columns, and differ at most in which of them a blip could use."""
    return designs[:1] * len(designs)


def without_constants(stages: list[Stage]) -> list[Stage]:
    """Drop the candidates that are constant on a stage's rows, as the time is on first visits."""
    design = stages[0].design
    columns = np.array(list(dict.fromkeys(design.blip.tolist())))
    squares = [sum_chunks(stage.panels, _squares, columns) for stage in stages]
    if not squares[0][0, 0]:
        raise EstimationError("No subject has that many visits in a row, the last with an outcome.")
    if (varies := np.all(list(map(independent_columns, squares)), axis=0)).all():
        return stages
    design = design.without_modifiers(columns[~varies])
    return [stage.with_design(design) for stage in stages]


@contextmanager
def at_stage(k: int) -> Iterator[None]:
    try:
        yield
    except EstimationError as error:
        raise type(error)(f"At lag {k - 1}: {error}") from error


def _mean_sums(pair: tuple[Panel, Array], blips: tuple[Coefficients, ...]) -> tuple[Array, ...]:
    panel, weights = pair[0], pair[0].weights * pair[1]
    sums = np.array([weights * panel.outcome, weights])
    counts = [np.count_nonzero(each.subject_sums(weights)) for each in (panel, panel.units)]
    in_blips = through_blips(panel, weights[None], blips, nearest=0)[0]
    return sums.sum(axis=1), sums @ known(panel.weight_slopes).T, in_blips, np.array(counts)


def _mean_influences(pair: tuple[Panel, Array], mean: float, total: float, slopes: Array) -> Array:
    panel, rows = pair
    shares = panel.units.subject_sums(panel.weights * rows * (panel.outcome - mean))
    return (shares + slopes @ known(panel.inherited))[None] / total


def mean_value(values: Values, rows: Partitions[Array]) -> Estimates:
    """The mean over these rows, on the stored scale."""
    pairs = values.panels.pair(rows)
    (weighted, total), in_weights, in_blips, (subjects, units) = pairs.total(
        _mean_sums, values.blips
    )
    if not total:
        raise EstimationError("No subject has that many visits in a row from their first.")
    mean = weighted / total
    slopes = np.append(in_weights[0] - mean * in_weights[1], in_blips)
    influences = pairs.map(_mean_influences, mean, total, slopes).persist()
    return Estimates(np.array([mean]), influences, np.array([[subjects, 0, units, units]]), units)
