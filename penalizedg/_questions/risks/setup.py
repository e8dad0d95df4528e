"""From a course's rows to those of its risks: their columns, propensities and weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._data.design import Design
from ..._data.formula.columns import Column
from ..._data.formula.derived import Derived, Time
from ..._data.panel import Panel
from ..._fitting.fitted import FittedModel
from ..._snmm.treatment import CLIP, TreatmentModel, with_reference
from ..._stage.stage import Stage
from ..._study.timeline import UNPLANNED
from ..._utils.checks import Array, known
from ..._utils.linalg import row_dots
from ..._utils.partitions import Partitions
from ..courses.windows import Windows, ahead
from . import tuning
from .rows import RiskRows


class Terms(NamedTuple):
    """The places of columns in a `design`'s panels: F's as written, those `learned`, and H's."""

    design: Design
    untreated: Array
    learned: Array
    modifiers: Array
    were_selected: bool


def _reads_time(design: Design, column: Column) -> bool:
    if isinstance(column, Derived) and not isinstance(column, Time):
        return any(_reads_time(design, parent) for parent in column.parents)
    timeline = design.study.timeline
    names = {timeline.time, *(timeline.periods.columns if timeline.periods else ())}
    variables = (name for code in column.codes for name in design.factors[code].variables)
    return isinstance(column, Time) or not names.isdisjoint(variables)


def terms_of(design: Design, fitted: FittedModel) -> Terms:
    """The course's columns as written, those that the fit learned, and the modifiers that it kept.

    Kept arms use what was known at the first visit, and the time was not that.
    """
    table, own = fitted.coefficients, set(design.columns)
    kept = [fitted.design.columns[k] for k in table.columns[fitted.kept_blip]]
    for model, columns in (
        ("treatment_free", fitted.design.learned("treatment_free")),
        ("propensity", fitted.design.learned("propensity")),
    ):
        usable = [c for c in columns if all(p in own or p == design.time for p in _roots(c))]
        design = design.extended(usable, model)
    usable = [c for c in kept if isinstance(c, Derived) and all(p in own for p in _roots(c))]
    design, names = design.extended(usable, "blip"), {column.name for column in kept}

    def among(places: Array) -> Array:
        columns = ((k, design.columns[k]) for k in np.unique(places))
        is_fixed = design.study.pattern.has_fixed_arms
        return np.array(
            [k for k, c in columns if c.parts and not (is_fixed and _reads_time(design, c))], int
        )

    modifiers = among(np.array([k for k in design.blip if design.columns[k].name in names], int))
    untreated = among(np.union1d(design.treatment_free, design.propensity))
    if design.study.pattern.has_fixed_arms:
        constant = [k for k in design.propensity if not design.columns[k].parts]
        design = replace(design, propensity=np.array([*constant, *among(design.propensity)], int))
    is_written = (untreated < design.original.n_columns) | np.isin(untreated, modifiers)
    were_selected = fitted.was_selected and not fitted.method.unpenalized
    return Terms(design, untreated[is_written], untreated[~is_written], modifiers, were_selected)


def _roots(column: Column) -> list[Column]:
    parents = getattr(column, "parents", ())
    return [root for parent in parents for root in _roots(parent)] if parents else [column]


def deciding(given: Panel, windows: Windows, design: Design) -> Panel:
    """Only rows with a choice have weight. Kept arms have their first covariates."""
    panel, is_fixed = design.complete(given), design.study.pattern.has_fixed_arms
    eligible = windows.panel.is_eligible
    if is_fixed:
        panel = replace(panel, columns=panel.at_first(panel.columns))
        eligible = (panel.positions == 0) & panel.visits.is_complete
    return replace(panel, weights=panel.weights * eligible, eligible=eligible, follow_up=None)


def standardized(
    panels: Partitions[Panel], columns_of: Callable[..., Array], *args: Any
) -> Partitions[Array]:
    columns = panels.map(columns_of, *args).persist()
    return columns.map(_scaled, panels.total(_moments, columns)).persist()


def required(panel: Panel, terms: Terms) -> Array:
    """F and then H. Only a model with the earlier treatments can carry their effects on.

    Their mean is not left to a test: a long course leans on its slope, so the risks would jump with
    the test's verdict, by more than their errors show.
    """
    study, untreated = terms.design.study, [panel.columns[terms.untreated]]
    if not study.pattern.has_fixed_arms:
        untreated.append(np.roll(panel.treatment, 1, axis=1) * (panel.positions > 0))
        untreated.append(panel.sum_before(panel.treatment) / panel.positions.clip(1))
    if panel.offset is not None and study.timeline.periods is None:
        untreated.append(panel.offset)
    return np.vstack([*untreated, panel.columns[terms.modifiers]])


def optional(panel: Panel, terms: Terms) -> Array:
    """The learned terms, and the covariates' squares."""
    bending = [k for k in terms.untreated if _may_bend(terms.design, k)][: tuning.MOST_OPTIONAL]
    return np.vstack([panel.columns[terms.learned], panel.columns[bending] ** 2])


def unselected(panel: Panel, terms: Terms) -> Array:
    """Kept arms are balanced by their weights, and need none."""
    if terms.design.study.pattern.has_fixed_arms:
        return panel.columns[:0]
    places = [k for k in terms.untreated if _may_modify(terms, k)]
    return panel.columns[places[: tuning.MOST_MODIFIERS]]


def _may_bend(design: Design, place: int) -> bool:
    column = design.columns[place]
    is_number = type(column) is Column and column.name in design.ranges
    return is_number and column.name not in design.two_valued and not _reads_time(design, column)


def _may_modify(terms: Terms, place: int) -> bool:
    design = terms.design
    return place not in terms.modifiers and not _reads_time(design, design.columns[place])


def _moments(panel: Panel, columns: Array) -> Array:
    count = np.full(len(columns), panel.n_rows)
    return np.array([count, columns.sum(axis=1), row_dots(columns, columns)])


def _scaled(columns: Array, moments: Array) -> Array:
    _, means, squares = (moments / moments[0])[..., None]
    variances = squares - means**2
    return (columns - means) / np.sqrt(np.where(variances > 1e-12, variances, np.inf))


def _arm_of(panel: Panel, n_arms: int) -> Array:
    if n_arms == 1:
        return np.zeros(panel.n_rows, dtype=int)
    return with_reference(panel.treatment).argmax(axis=0)


def _skips(panel: Panel, n_visits: int, n_arms: int) -> Array:
    """By arm and visit, the weight of those who skipped it but came back, and of the others."""
    size, visits = n_arms * (n_visits + 1), panel.visits
    cells = _arm_of(panel, n_arms) * (n_visits + 1) + visits.number
    away = np.bincount(cells + 1, panel.weights, size + 1)
    away -= np.bincount(cells + 1 + panel.missed, panel.weights, size + 1)
    seen = np.bincount(cells, panel.weights * ~visits.ended, size)
    return np.array([away.cumsum()[:size], seen]).reshape(2, n_arms, n_visits + 1)


def _survived(panel: Panel, design: Design, skips: Array) -> Array:
    """Whoever comes back had no ending meanwhile, and belongs among those at risk."""
    if (periods := design.study.timeline.periods) is None:
        away, seen = skips[:, _arm_of(panel, skips.shape[1]), panel.visits.number]
        return 1 + np.where(seen > 0, away.clip(0) / seen.clip(1e-300), 0)
    if panel.offset is None:  # the weights have the parts of periods already
        return np.ones(panel.n_rows)
    return np.exp(panel.offset) / periods.width


def _balance(panel: Panel, model: TreatmentModel) -> tuple[Array, Array]:
    """1 / the chance of each subject's own arm, and the slopes of its logarithm."""
    given, chances = (
        with_reference(panel.treatment),
        with_reference(panel.at_first(known(panel.propensity))),
    )
    own = np.sum(given * chances, axis=0)
    surprise = (given - chances)[1:] * (own > CLIP)
    slopes = -(surprise[:, None] * panel.columns[model.columns]).reshape(
        len(model.params), panel.n_rows
    )
    return 1 / own.clip(CLIP), slopes


def risk_rows(
    windows: Windows,
    treated: Panel,
    columns: Array,
    influences: Array,
    skips: Array,
    terms: Terms,
    model: TreatmentModel,
) -> RiskRows:
    """`columns` has F and then H. `influences` are those on the `model` of the treatment."""
    design, source, n_arms = terms.design, windows.panel, skips.shape[1]
    is_fixed, n_modifiers = design.study.pattern.has_fixed_arms, len(terms.modifiers)
    untreated, modifiers = np.split(columns, [len(columns) - n_modifiers])
    if n_arms == 1:
        modifiers = np.vstack([np.ones(source.n_rows), modifiers])
    dropout = known(source.weight_slopes)
    balance, slopes = np.ones(source.n_rows), np.empty((0, source.n_rows))
    if n_arms > 1:
        balance, slopes = _balance(treated, model)
    is_known = (
        source.is_measured
        if source.measured is None
        else source.is_measured | (source.measured == UNPLANNED)
    )
    weights = source.weights * is_known * balance
    panel = replace(treated, weights=weights, timeline=source.timeline, eligible=source.is_eligible)
    ends, goes_on = design.study.outcome.ends_follow_up, windows.reaches & ~source.visits.ended
    if not ends:
        panel = replace(panel, outcome=design.raw_outcome(panel.outcome).round())
    if is_fixed:
        panel = replace(panel, eligible=windows.starts)
    else:
        # Beside pi H, the treatment's slopes rest on A - pi alone, as a G-estimate's do.
        expected = np.where(panel.is_eligible, known(panel.propensity), panel.treatment)
        untreated = np.vstack([untreated, *(each * modifiers for each in expected)])
    return RiskRows(
        panel,
        untreated,
        modifiers,
        n_visits=skips.shape[2] - 1,
        n_arms=n_arms,
        ends=ends,
        survived=_survived(source, design, skips),
        goes_on=goes_on & ((weights if ends else ahead(weights)) > 0),
        starts=windows.starts & (weights > 0),
        balance=balance,
        weight_slopes=np.vstack([slopes, dropout]),
        start_slopes=np.vstack([0 * slopes, dropout]),
        inherited=np.vstack([influences[: len(slopes)], known(source.inherited)]),
    )


def all_skips(stage: Stage, n_visits: int) -> Array:
    design = stage.design
    keeps_arms = design.study.pattern.has_fixed_arms and design.treatment.kind != "dose"
    return stage.panels.total(_skips, n_visits, len(design.treatment.levels) if keeps_arms else 1)
