"""What predicts attendance: by default the model's own variables, or else a formula's terms."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.build import Dataset, build_dataset
from .._data.design import Design
from .._data.formula.syntax import split_sides
from .._data.inputs import formula_variables, read_formula
from .._data.panel import Panel, sum_chunks
from .._data.reading import cleaning, frames
from .._data.reading.rows import Request
from .._study.study import Dropout
from .._study.timeline import ENROLLED, INCOMPLETE, MISSED
from .._utils.checks import Array
from .._utils.linalg import row_dots
from .._utils.partitions import Partitions
from .._utils.warnings import InputWarning, warn
from . import tuning
from .blanks import not_yet_known


def read_terms(formula: str, frame: pd.DataFrame) -> str:
    """The right side. A left side that could be meant as a predictor is refused."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text, such as 'y + age'; got {formula!r}.")
    left, terms = split_sides(formula)
    if re.search(r"[-+*:/]$", left):
        raise ValueError(f"In {formula!r}, ~ would end the left side. For 'not x', write I(~x).")
    if left and (left in frames.column_names(frame) or not left.isidentifier()):
        raise ValueError(
            f"Who stays is read from the visits, so the formula has no left side. If "
            f"{left!r} predicts staying, write '{left} + {terms}'."
        )
    if left:
        warn(
            f"Who stays is read from the visits, so the left side {left!r} is not used.",
            InputWarning,
        )
    return terms


def read_predictors(
    formula: str, frame: pd.DataFrame, namespace: Any, groups: Any, time: Any, subset: Any = None
) -> tuple[Design, Panel, list[int]]:
    """The rows that have the formula's variables, with the predictors as their columns.

    Also gives the design's column behind each of those.

    They are read as a model's covariates are, beside an outcome and a treatment that are not used.
    """
    whole = f"_outcome_ ~ _stays_ + {read_terms(formula, frame)}"
    filler = np.random.default_rng(0).random(len(frame))
    frame = frame.assign(_outcome_=filler, _stays_=(filler > np.median(filler)).astype(int))
    variables = formula_variables(whole, None, frame, namespace)[2]
    unknown = not_yet_known(frame, variables, groups, time)
    for name, rows in unknown.items():
        # The column's own values keep those rows in, and its levels and range as they are.
        column, taken = frames.find_column(frame, variables[name], name), np.arange(len(frame))
        taken[rows] = np.resize(np.flatnonzero(~cleaning.is_missing(column)), rows.sum())
        frame[name] = column.array.take(taken)
    request = Request(groups, time, subset=subset, treatment="_stays_")
    given = read_formula(whole, frame, namespace, request)
    dataset = build_dataset(given.frames, given.spec)
    design, (panel,) = dataset.design, dataset.panels.parts
    # Visits at which some variables are not yet known get coefficients of their own, without.
    lacking = [
        np.zeros(panel.n_rows, bool),
        *(rows[panel.source_rows] for rows in unknown.values()),
    ]
    patterns, which = np.unique(lacking, axis=1, return_inverse=True)
    places, values = [], []
    for number, pattern in enumerate(patterns[1:].T):
        absent = {name for name, lacks in zip(unknown, pattern, strict=True) if lacks}
        used = [k for k in design.propensity if absent.isdisjoint(design.variables([k]))]
        places += used
        values.append(panel.columns[used] * (which.ravel() == number))
    return design, replace(panel, columns=np.vstack(values)), places


def as_follow_up(panel: Panel, predictors: Array) -> Panel:
    nothing = np.empty((0, panel.n_rows))
    facts = (panel.time, nothing, panel.time, panel.weights, panel.starts, panel.subjects)
    return Panel(
        predictors,
        *facts,
        panel.source_rows,
        timeline=panel.timeline,
        clusters=panel.clusters,
        measured=panel.measured,
    )


def _is_stranger(panel: Panel) -> Array:
    """The rows of subjects whose covariates are never known, and are some other subject's."""
    return ~panel.in_any(panel.visits.kind != INCOMPLETE)


def _n_strangers(panel: Panel) -> int:
    return int(np.count_nonzero(_is_stranger(panel)))


def _with_follow_up(panel: Panel, predictors: Array, has_strangers: bool) -> Panel:
    if has_strangers:
        strangers = _is_stranger(panel)
        predictors = np.vstack([predictors[:1], predictors[1:] * ~strangers, strangers])
    return replace(panel, follow_up=as_follow_up(panel, predictors))


def _written(course: Dataset, formula: str, namespace: Any) -> tuple[Partitions[Array], Dropout]:
    request, (frame,), (panel,) = course.spec.request, course.frames.parts, course.panels.parts
    roles = (request.groups, request.time, request.subset)
    design, read, columns = read_predictors(formula, frame, namespace, *roles)
    places = pd.Index(read.source_rows).get_indexer(panel.source_rows)
    if lacking := np.count_nonzero((places < 0) & panel.visits.is_complete):
        raise ValueError(
            f"A variable of dropout= is missing in {lacking:,} of the rows used. Fill it in, leave "
            "it out, or put it in the formula, where fit_imputed() can impute it."
        )
    outcome = set(course.spec.outcome_variables)
    of_outcome = np.array([not outcome.isdisjoint(design.variables([k])) for k in columns])
    predictors = read.columns[:, places] * (places >= 0)
    predictors[0] = np.where(places >= 0, predictors[0], 1)
    # A visit without an outcome of its own has the latest one.
    latest = panel.latest(panel.is_measured & panel.visits.is_complete)
    predictors[of_outcome] = predictors[of_outcome][:, latest] * (latest >= 0)
    terms = tuple(design.columns[k].term for k in columns)
    return Partitions([predictors]), Dropout(terms, tuple(of_outcome.tolist()), is_written=True)


def with_follow_up(
    design: Design, panels: Partitions[Panel], written: tuple[Dataset, str, Any] | None = None
) -> tuple[Partitions[Panel], Dropout]:
    """A course's panels with what predicts attendance: by default, or by the `written` terms."""
    predictors, dropout = _by_default(design, panels) if written is None else _written(*written)
    if has_strangers := panels.total(_n_strangers) > 0:
        dropout = dropout._replace(
            terms=(*dropout.terms, "missing covariates"), of_outcome=(*dropout.of_outcome, False)
        )
    return panels.map(_with_follow_up, predictors, has_strangers).persist(), dropout


def _n_absences(panel: Panel) -> int:
    is_absent = panel.visits.expects_more & (panel.is_last | (panel.missed > 0))
    is_blank = panel.visits.kind == ENROLLED if panel.measured is None else panel.measured == MISSED
    return int(np.count_nonzero(is_absent) + np.count_nonzero(is_blank))


def _variables(panel: Panel, design: Design, places: Array) -> Array:
    latest = panel.outcome[np.maximum.accumulate(np.arange(panel.n_rows) * panel.is_measured)]
    outcome = latest if design.link.is_linear else np.log1p(latest)
    dose = panel.treatment[: int(design.treatment.kind == "dose")]
    return np.vstack([outcome, panel.columns[places], dose])


def _known_variables(panel: Panel, design: Design, places: Array) -> tuple[Array, Array]:
    """The `_variables`, and the rows at which each is known."""
    values = _variables(panel, design, places)
    is_known = np.tile(~_is_stranger(panel), (len(values), 1))
    is_known[0] &= panel.latest(panel.is_measured) >= 0
    return values, is_known


def _moments(panel: Panel, design: Design, places: Array) -> Array:
    values, is_known = _known_variables(panel, design, places)
    values *= is_known
    return np.array([is_known.sum(axis=1), values.sum(axis=1), row_dots(values, values)])


def _defaults(panel: Panel, design: Design, places: Array, moments: Array, within: Array) -> Array:
    """Standardised, so that the prior on their slopes does not depend on units or origins."""
    _, means, squares = (moments / moments[0])[..., None]
    values, is_known = _known_variables(panel, design, places)
    scores = (values - means) / np.sqrt((squares - means**2).clip(1e-12))
    shared = np.vstack([np.ones(panel.n_rows), scores * is_known])
    arms = panel.treatment
    if design.treatment.kind == "dose":  # its first term is the last of the variables
        arms, shared = shared[-1:], shared[:-1]
    offers = () if panel.instrument is None else panel.instrument
    by_arm = (shared[within] * arm for arm in (*arms, *offers))
    return np.vstack([shared, *by_arm])


def _by_default(design: Design, panels: Partitions[Panel]) -> tuple[Partitions[Array], Dropout]:
    """The latest outcome and the visit's covariates, within each arm and under any offer."""
    places = np.array([k for k, column in enumerate(design.columns) if column.parts], dtype=int)
    terms = ["Intercept", design.outcome.name, *(design.columns[k].term for k in places)]
    count = 1 if design.treatment.kind == "dose" else len(design.treatment_columns)
    arms = [design.treatment.name] * count + [each.name for each in design.instrument_columns]
    is_ample = panels.total(_n_absences) >= tuning.EVENTS_PER_COLUMN * len(terms) * (1 + len(arms))
    within = np.arange(len(terms) if is_ample else 2)
    crossed = [f"{name}:{terms[k]}" if k else name for name in arms for k in within]
    scales = (design, places, sum_chunks(panels, _moments, design, places))
    of_outcome = np.append(np.arange(len(terms)) == 1, np.tile(within == 1, len(arms)))
    dropout = Dropout((*terms, *crossed), tuple(of_outcome.tolist()), is_written=False)
    return panels.map(_defaults, *scales, within), dropout
