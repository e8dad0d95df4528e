"""What predicts attendance: by default the model's own variables, or else a formula's terms."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.design import Design
from .._data.formula.syntax import split_sides
from .._data.inputs import formula_variables, read_formula
from .._data.panel import Panel
from .._data.reading import cleaning, frames
from .._data.reading.rows import Request
from .._utils.checks import Array, known
from .._utils.partitions import Partitions
from .._utils.warnings import InputWarning, warn
from .blanks import not_yet_known
from .schedule import schedule_of, sum_before

_EVENTS_PER_COLUMN = 5  # with fewer absences, the arms share their slopes in the covariates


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
) -> tuple[Design, Panel, tuple[str, ...]]:
    """The rows that have the formula's variables, with their `predictors`, and those's terms.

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
    dataset = read_formula(whole, frame, namespace, request)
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
    terms = tuple(design.columns[k].term for k in places)
    return design, replace(panel, predictors=np.vstack(values)), terms


def with_written_predictors(panel: Panel, read: Panel) -> Panel:
    """Give a model's `panel` the predictors that `read_predictors` has read from the same frame."""
    places = pd.Index(read.source_rows).get_indexer(panel.source_rows)
    if lacking := np.count_nonzero(places < 0):
        raise ValueError(
            f"A variable of dropout= is missing in {lacking:,} of the rows used. Fill it in, leave "
            "it out, or put it in the formula, where fit_imputed() can impute it."
        )
    return replace(panel, predictors=known(read.predictors)[:, places])


def _n_absences(panel: Panel) -> int:
    schedule = schedule_of(panel)
    is_absent = (panel.is_last & ~panel.ended) | (schedule.missed > 0)
    return int(np.count_nonzero(is_absent & (schedule.due > 0)))


def _variables(panel: Panel, design: Design, places: Array) -> Array:
    latest = panel.outcome[np.maximum.accumulate(np.arange(panel.n_rows) * panel.is_measured)]
    outcome = latest if design.link.is_linear else np.log1p(latest)
    dose = panel.treatment[: int(design.treatment.kind == "dose")]
    return np.vstack([outcome, panel.columns[places], dose])


def _counted(panel: Panel, count: int) -> Array:
    """The rows at which each variable is known."""
    return np.vstack(
        [
            panel.is_measured | (sum_before(panel, 1 * panel.is_measured) > 0),
            np.ones((count - 1, panel.n_rows)),
        ]
    )


def _moments(panel: Panel, design: Design, places: Array) -> Array:
    values = _variables(panel, design, places)
    return np.sum([values**power for power in range(3)] * _counted(panel, len(values)), axis=2)


def _with_defaults(
    panel: Panel, design: Design, places: Array, moments: Array, within: Array
) -> Panel:
    """Standardised, so that the prior on their slopes does not depend on units or origins."""
    _, means, squares = (moments / moments[0])[..., None]
    scores = (_variables(panel, design, places) - means) / np.sqrt((squares - means**2).clip(1e-12))
    shared = np.vstack([np.ones(panel.n_rows), scores * _counted(panel, len(scores))])
    arms = panel.treatment
    if design.treatment.kind == "dose":  # its first term is the last of the variables
        arms, shared = shared[-1:], shared[:-1]
    by_arm = (shared[within] * arm for arm in arms)
    return replace(panel, predictors=np.vstack([shared, *by_arm]))


def with_default_predictors(
    design: Design, panels: Partitions[Panel]
) -> tuple[Partitions[Panel], tuple[str, ...]]:
    """The latest outcome and the visit's covariates, within each arm. The panels are scheduled."""
    places = np.array([k for k, column in enumerate(design.columns) if column.parts], dtype=int)
    terms = ["Intercept", design.outcome.name, *(design.columns[k].term for k in places)]
    arms = 1 if design.treatment.kind == "dose" else len(design.treatment_columns)
    is_ample = panels.total(_n_absences) >= _EVENTS_PER_COLUMN * len(terms) * (1 + arms)
    within, name = np.arange(len(terms) if is_ample else 2), design.treatment.name
    crossed = [name, *(f"{name}:{terms[k]}" for k in within[1:])]
    scales = (design, places, panels.total(_moments, design, places))
    return panels.map(_with_defaults, *scales, within).persist(), (*terms, *crossed * arms)
