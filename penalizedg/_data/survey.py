"""Evaluate the factors, and gather what must be known of all rows before any is coded."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.checks import Array
from .formula.factors import (
    Categories,
    Factor,
    Values,
    as_categories,
    evaluate,
    is_rowwise,
    recode,
    undefined_rows,
)
from .formula.levels import with_named_reference
from .reading.flow import Flow, Subjects, merge_flows
from .reading.missing_codes import Span, span_of
from .reading.rows import Rows, refuse_missing
from .reading.times import time_unit

_SAMPLE_ROWS = 256
# Rows. Up to twice as many, a column's centre is its exact median, whatever the rows' order.
_BULK_ROWS = 16_384
_SPANNED = ("time", "weights", "offset")


@dataclass(frozen=True, eq=False)
class Survey:
    """Facts about the usable rows of one partition, or of all.

    `distinct` has every level in use of a categorical factor, and up to three values of a
    numeric one. `sample` has the factors on a few evenly spaced rows, and `bulk` on many. `spans`
    has the extremes of each numeric variable, `role_spans` those of the time, the weights and the
    offset, and `doubts` what seems amiss with the subjects' ids.
    """

    n_rows: int
    flow: Flow
    total_weight: float
    varying_weights: list[Any]
    not_rowwise: list[str]
    distinct: dict[str, list[Any]]
    sample: dict[str, Values]
    bulk: dict[str, Values]
    spans: dict[str, Span]
    role_spans: dict[str, Span]
    time_unit: Any
    doubts: list[str]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {name: span.range for name, span in self.spans.items()}


def survey_rows(rows: Rows, n_pieces: int = 1) -> Survey:
    """The `bulk` is shared among so many pieces of one data set."""
    values = rows.values if len(rows) else {}
    spaced = np.arange(0, len(rows), max(1, len(rows) // _SAMPLE_ROWS))
    many = slice(None, None, max(1, len(rows) * n_pieces // _BULK_ROWS))
    numbers = {
        name: v.to_numpy()
        for name, v in rows.variables.items()
        if v.dtype.kind in "bif" and isinstance(v.dtype, np.dtype)
    }
    return Survey(
        n_rows=len(rows),
        flow=rows.flow,
        total_weight=float(rows.roles["weights"].sum()) if "weights" in rows.roles else len(rows),
        varying_weights=rows.varying_weights,
        not_rowwise=list(rows.not_rowwise),
        distinct={code: _distinct(value) for code, value in values.items()},
        sample={code: value[spaced] for code, value in values.items()},
        bulk={code: value[many] for code, value in values.items()},
        spans={name: span_of(v) for name, v in numbers.items() if len(v)},
        role_spans={k: span_of(rows.roles[k]) for k in _SPANNED if k in rows.roles},
        time_unit=_time_unit(rows),
        doubts=rows.doubts,
    )


def _time_unit(rows: Rows) -> Any:
    if rows.times_as_given is None or not len(rows):
        return "visits"
    return time_unit(rows.times_as_given.iloc[rows.roles["source_rows"][:1]])


def _distinct(values: Values) -> list[Any]:
    if isinstance(values, Categories):
        return [values.levels[k] for k in np.flatnonzero(np.bincount(values.codes))]
    column = values[:, 0]
    found: list[Any] = list(dict.fromkeys(column[:32].tolist()))[:3]
    if len(found) < 3:
        unseen = np.ones(len(column), dtype=bool)
        for value in found:
            unseen &= column != value
        while len(found) < 3 and unseen.any():
            found.append(column[unseen.argmax()].item())
            unseen &= column != found[-1]
    return found


def merge_surveys(surveys: list[Survey]) -> Survey:
    """Combine partitions, giving each categorical factor one list of levels."""
    filled = [survey for survey in surveys if survey.n_rows]
    distinct: dict[str, list[Any]] = {}
    sample: dict[str, Values] = {}
    bulk: dict[str, Values] = {}
    for code in filled[0].sample if filled else ():
        pieces = [survey.sample[code] for survey in filled]
        many = [survey.bulk[code] for survey in filled]
        used = list(dict.fromkeys(v for survey in filled for v in survey.distinct[code]))
        if any(isinstance(piece, Categories) for piece in pieces):
            sample[code] = merged = _merge_categories(
                code, [as_categories(p) for p in pieces], used
            )
            bulk[code] = _merge_categories(code, [as_categories(p) for p in many], used)
            distinct[code] = merged.levels
        else:
            distinct[code], sample[code] = sorted(used), np.concatenate(pieces)  # type: ignore[arg-type]
            bulk[code] = many[0] if len(many) == 1 else np.concatenate(many)  # type: ignore[arg-type]
    return Survey(
        n_rows=sum(survey.n_rows for survey in surveys),
        flow=merge_flows([survey.flow for survey in surveys]),
        total_weight=sum(survey.total_weight for survey in surveys),
        varying_weights=[who for survey in surveys for who in survey.varying_weights],
        not_rowwise=sorted({code for survey in surveys for code in survey.not_rowwise}),
        distinct=distinct,
        sample=sample,
        bulk=bulk,
        spans=_merge_spans([survey.spans for survey in filled]),
        role_spans=_merge_spans([survey.role_spans for survey in filled]),
        time_unit=filled[0].time_unit if filled else None,
        doubts=next((survey.doubts for survey in filled if survey.doubts), []),
    )


def _merge_spans(pieces: list[dict[str, Span]]) -> dict[str, Span]:
    spans: dict[str, Span] = {}
    for name, span in (item for piece in pieces for item in piece.items()):
        spans[name] = spans[name] | span if name in spans else span
    return spans


def _merge_categories(code: str, pieces: list[Categories], used: list[Any]) -> Categories:
    first = pieces[0]
    if first.ordered and all(piece.levels == first.levels for piece in pieces):
        present = set(used)
        levels = [level for level in first.levels if level in present]
        declared = first.levels
    else:
        try:
            levels = sorted(used)
        except TypeError:
            levels = sorted(used, key=str)
        declared = levels
    codes: Array = np.concatenate([recode(code, piece, levels).codes for piece in pieces])
    given = getattr(first.contrast, "reference", None)
    # Among numbered levels, only 0 and a negative number are plainly meant as positions.
    is_unclear = isinstance(given, int) and given > 0 and given not in declared
    return replace(
        first,
        codes=codes,
        levels=levels,
        ordered=True,
        contrast=with_named_reference(code, first.contrast, declared, levels),
        reference_position=given if is_unclear and isinstance(levels[0], int) else None,
    )


def evaluate_rows(rows: Rows, factors: list[Factor]) -> Rows:
    """Evaluate the factors, and treat a row where a transform gives NaN as missing."""
    if not len(rows):
        return rows
    values = {factor.code: evaluate(factor, rows.variables) for factor in factors}
    transforms = [factor for factor in factors if not factor.is_column]
    rows = replace(
        rows,
        values=values,
        not_rowwise=tuple(
            f.code for f in transforms if not is_rowwise(f, rows.variables, values[f.code])
        ),
    )
    keep, flow = np.ones(len(rows), dtype=bool), copy.deepcopy(rows.flow)
    subjects = Subjects(rows.roles["groups"])
    for factor in transforms:
        absent = undefined_rows(values[factor.code])
        refuse_missing(factor.code, absent, rows.missing)
        flow.drop_missing(factor.code, keep, absent, subjects)
    if keep.all():
        return replace(rows, flow=flow)
    return replace(
        rows,
        variables={name: column[keep] for name, column in rows.variables.items()},
        roles={role: array[keep] for role, array in rows.roles.items()},
        values={code: array[keep] for code, array in values.items()},
        flow=flow,
    )
