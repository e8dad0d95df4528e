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

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod.cov_struct import Independence

from ..._data.design import Design
from ..._data.links import Link
from ..._data.panel import Panel, sum_chunks
from ..._fitting.fitted import FittedModel
from ..._fitting.repeating import repeat
from ..._methods.base import Choice, FullModel
from ..._snmm.coefficients import Coefficients
from ..._snmm.nuisance import Nuisance, through_blips
from ..._snmm.products import Treated, with_propensity
from ..._stage.stage import Stage
from ..._study.timeline import MISSED
from ..._utils.checks import Array, known
from ..._utils.errors import EstimationError
from ..._utils.linalg import gram, independent_columns
from ..._utils.partitions import Partitions
from ..._utils.warnings import Finding
from ..estimates import Estimates
from .windows import Span, Windows, ahead

# The treatments d: a column of one value for all rows, or each row's.
Assigned = Array | Partitions[Array]


def _first_targets(windows: Windows) -> Panel:
    return replace(windows.panel, weights=windows.panel.weights * windows.panel.is_measured)


def _next_targets(
    windows: Windows, values: Panel, k: int, origin: float | None, is_planned: Array
) -> Panel:
    """From V_k-1. `origin` is the stored value of an outcome of 0 if outcomes add up, else None."""
    first, visits = windows.panel, windows.panel.visits
    goes_on = windows.reaches & (ahead(values.weights) > 0)
    outcome, offset = ahead(values.outcome) * goes_on, values.offset
    weights = ahead(values.weights) * np.exp(windows.log_step) * goes_on
    slopes = (ahead(known(values.weight_slopes)) + windows.step_slopes) * goes_on
    if origin is None:
        offset = None if offset is None else ahead(offset)
    else:
        last = np.minimum(visits.number + k - 1, len(is_planned))
        ends = visits.ended & (visits.due >= k - 1) & np.append(is_planned, False)[last]
        outcome += (first.outcome - origin) * first.is_measured + origin * ends
        weights += first.weights * ends
        if first.measured is not None:
            weights *= first.measured != MISSED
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


def _with_weight(panel: Panel, borrowed: Array) -> Panel:
    """The rows of a stage, whose influences start with those on a propensity that it borrows."""
    inherited = np.vstack([borrowed, known(panel.inherited)])
    return replace(panel, weights=panel.weights * panel.is_eligible, inherited=inherited)


def _no_influences(panel: Panel) -> Array:
    return np.empty((0, len(panel.units.sizes)))


def _values(
    panel: Panel, assigned: Array, table: Coefficients, params: Array, influences: Array
) -> Panel:
    panel, link = table.design.complete(panel), table.design.link
    change = (assigned - panel.treatment) * (panel.is_eligible & (panel.weights > 0))
    blip = (change * table.predictors(panel.columns, params)[1]).sum(axis=0)
    values = link.without_blip(panel.outcome, -blip)
    through = [known(panel.through) * link.blip_factors(blip), [change * link.mean_slopes(values)]]
    inherited = np.vstack([known(panel.inherited), influences])
    return replace(panel, outcome=values, through=np.concatenate(through), inherited=inherited)


def _squares(chunk: Panel, columns: Array) -> Array:
    return gram(chunk.columns[columns], chunk.weights)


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
        blip, influences = table.subset(table.blip), full.sandwich.on_blip(full.influences)
        values = panels.map(_values, assigned, blip, full.params[table.blip], influences)
        return Values(values.persist(), (*blips, blip))


# What is done at the later visits: from stage k's steps to its V, in each imputation.
Policy = Callable[[int, list[Step]], list[Values]]


def following(assigned: list[Assigned]) -> Policy:
    """The same treatments at every stage."""
    return lambda k, steps: [step.values(d) for step, d in zip(steps, assigned, strict=True)]


@dataclass(eq=False)
class Recursion:
    """The stages of one analysis, fitted in all of its imputations at once.

    `stages` are the rows as written. `firsts` may hold their fits, which then serve as stage 1.
    `is_planned` says which visits, by number, have an outcome. A treatment that is decided once
    leaves nothing to decide later, so each of its stages stands `alone`. If only the later stages
    need some of the columns, one visit's answer comes from `shown_first`, which lacks them.
    """

    fitted: FittedModel
    stages: list[Stage]
    windows: list[Partitions[Windows]]
    span: Span
    is_planned: Array
    firsts: list[Choice] | None = None
    later_link: Link | None = None
    tick: Callable[[], Any] = lambda: None
    shown_first: list[Step] | None = None
    for_risks: bool = False  # only its rows serve, for the recursion on the log odds

    @property
    def design(self) -> Design:
        return self.stages[0].design

    @property
    def planned(self) -> Array:
        """Which visits of a course have an outcome, from its first."""
        return self.is_planned[self.design.study.timeline.opening :]

    @cached_property
    def first_targets(self) -> list[Values]:
        return [Values(each.map(_first_targets), ()) for each in self.windows]

    def next_targets(self, values: list[Values], k: int) -> list[Values]:
        outcome = self.design.outcome
        origin = -outcome.centre / outcome.unit if self.span.total else None
        arguments = (k, origin, self.is_planned & self.span.ends_early)
        return [
            Values(windows.map(_next_targets, panels, *arguments).persist(), blips)
            for windows, (panels, blips) in zip(self.windows, values, strict=True)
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
            rows = panels.map(with_propensity, lender.treated.panels).map(_with_weight, borrowed)
            nuisance = Nuisance(lender.treated.model, True, blips)
            stage = lender.with_rows(design, rows, nuisance)
            stage = stage.sharing(remarks=(), blips=blips)
        else:
            design = replace(design, propensity=design.original.propensity)
            panels = panels.map(_with_weight, panels.map(_no_influences)).persist()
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
        # That covariance has no form for estimates that build on others.
        if method.cov_type == "paper" and k > 1:
            method = replace(method, cov_type="robust")
        with at_stage(k):
            choices = repeat(replace(self.fitted, method=method), without_constants(stages))
            steps = [Step(*pair, []) for pair in zip(targets, choices, strict=True)]
            for step in steps:
                step.findings.extend([*step.choice.stage.remarks, *step.full.remarks])
        self.tick()
        return steps

    def as_given(
        self, length: int, net: Callable[[Values], Values] | None = None
    ) -> Iterator[list[Values]]:
        """Each stage's targets under the treatments that were given, which need no blip.

        `net` takes any costs off the later visits' values.
        """
        yield (targets := self.first_targets)
        for k in range(2, length + 1):
            values = targets if net is None else list(map(net, targets))
            yield (targets := self.next_targets(values, k))

    def last_as_given(self, k: int, net: Callable[[Values], Values] | None = None) -> list[Values]:
        """The k-th of those, without holding the others."""
        return deque(self.as_given(k, net), maxlen=1)[0]

    def alone(self, k: int, net: Callable[[Values], Values] | None = None) -> list[Step]:
        """Stage k, with the later treatments as they were given."""
        targets = self.last_as_given(k, net)
        designs = [self.design] * len(targets)
        return (
            self._fit(targets, designs, k) if net is None else self._fit_later(targets, designs, k)
        )

    def keep(self, table: Coefficients, params: Array) -> None:
        """From now on, always keep the written modifiers that these coefficients have."""
        method = self.fitted.method
        used = table.columns[table.modifiers[params[table.modifiers] != 0]]
        kept = {*method.unpenalized, *np.flatnonzero(np.isin(self.design.blip, used)).tolist()}
        self.fitted = replace(self.fitted, method=replace(method, unpenalized=tuple(sorted(kept))))

    def _fit_later(self, targets: list[Values], designs: list[Design], k: int) -> list[Step]:
        if self.later_link is not None:
            designs = [replace(design, link=self.later_link) for design in designs]
            targets = [Values(each.map(_without_offset), blips) for each, blips in targets]
        return self._fit(targets, designs, k)

    def run(self, length: int, policy: Policy) -> Iterator[list[Step]]:
        """Each stage, from the models as written beside the columns that earlier blips use."""
        steps = self.first_steps
        yield self.shown_first or steps
        for k in range(2, length + 1):
            targets = self.next_targets(policy(k - 1, steps), k)
            # Imputations have the same columns, and differ at most in which a blip could use.
            designs = [steps[0].full.stage.design.restarted()] * len(steps)
            yield (steps := self._fit_later(targets, designs, k))

    def last(self, length: int, policy: Policy) -> list[Step]:
        """The stage with this many visits left."""
        if self.span.once:
            return self.alone(length)
        return deque(self.run(length, policy), maxlen=1)[0]


def _propensity_influences(treated: Treated) -> Partitions[Array]:
    every = treated.nuisance.influences(treated.panels)
    return every.map(np.take, np.arange(len(treated.model.params)), 0).persist()


def _without_offset(panel: Panel) -> Panel:
    return replace(panel, offset=None)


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


def _mean_sums(panel: Panel, rows: Array, blips: tuple[Coefficients, ...]) -> tuple[Array, ...]:
    weights = panel.weights * rows
    sums = np.array([weights * panel.outcome, weights])
    counts = [np.count_nonzero(each.subject_sums(weights)) for each in (panel, panel.units)]
    in_blips = through_blips(panel, weights[None], blips, nearest=0)[0]
    return sums.sum(axis=1), sums @ known(panel.weight_slopes).T, in_blips, np.array(counts)


def _mean_influences(panel: Panel, rows: Array, mean: float, total: float, slopes: Array) -> Array:
    shares = panel.units.subject_sums(panel.weights * rows * (panel.outcome - mean))
    return (shares + slopes @ known(panel.inherited))[None] / total


def mean_value(values: Values, rows: Partitions[Array]) -> Estimates:
    """The mean over these rows, on the stored scale."""
    (weighted, total), in_weights, in_blips, (subjects, units) = values.panels.total(
        _mean_sums, rows, values.blips
    )
    if not total:
        raise EstimationError("No subject has that many visits in a row from their first.")
    mean = weighted / total
    slopes = np.append(in_weights[0] - mean * in_weights[1], in_blips)
    influences = values.panels.map(_mean_influences, rows, mean, total, slopes).persist()
    return Estimates(np.array([mean]), influences, np.array([[subjects, 0, units, units]]), units)
