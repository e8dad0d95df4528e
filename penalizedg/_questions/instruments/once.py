"""Lags and sustained effects of an offer that was made once: each is a sum of the lags' blips."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from ..._dropout.fit_weights import with_fit_weights
from ..._fitting.repeating import repeat
from ..._identification.instrument.assumption import Instrument
from ..._identification.instrument.throughout import throughout
from ..._methods.base import Choice
from ..._stage.rows import ModelRows
from ..._stage.stage import Stage
from ..._utils.checks import Array
from ..analysis import Analysis
from ..contrasts import read_contrasts
from ..courses.recursion import at_stage
from ..courses.setup import Widening
from ..effects.means import average
from ..estimates import EffectSummary, Estimates, pooled
from ..weak import for_weak_instrument


def is_offered_once(analysis: Analysis) -> bool:
    identification = analysis.fitted.design.study.identification
    return isinstance(identification, Instrument) and identification.is_once


def _between(first: int, last: int, size: int) -> Array:
    if last >= size:
        raise ValueError(f"That takes {last + 1:,} visits, but no subject has more than {size:,}.")
    return 1.0 * ((np.arange(size) >= first) & (np.arange(size) <= last))


def _rows(course: ModelRows, widen: list[Widening]) -> ModelRows:
    """The course with a fit's weights, which are 0 where it has no outcome."""
    stage = course.stage.as_written()
    for widening in widen:
        stage = widening(stage, course.source)
    weighted = Stage(stage.design, with_fit_weights(stage.design, stage.panels), stage.settings)
    return ModelRows(weighted.unscored(), course.source, ModelRows(stage, course.source))


def sums_of_lags(
    analysis: Analysis, spans: list[tuple[int, int]], widen: list[Widening], tick: Callable[[], Any]
) -> list[list[Choice]]:
    """For each first and last lag, each imputation's fit of the effect of treatment at those."""
    versions, found = [_rows(course, widen) for course in analysis.courses], []
    for first, last in spans:
        stages = [throughout(rows, partial(_between, first, last)) for rows in versions]
        with at_stage(last + 1):
            found.append(repeat(analysis.fitted, stages))
        tick()
    return found


def averages_of(fits: list[list[Choice]], over: str, cells: list[Any]) -> EffectSummary:
    """Of each of the `sums_of_lags`, in each imputation's `cells`."""
    models = [[choice.full_model for choice in choices] for choices in fits]
    if cells[0] is None:
        models = list(map(for_weak_instrument, models))
    contrasts = read_contrasts(models[0][0].stage.design, None)
    return pooled(
        reduce(Estimates.joined, (average(full, contrasts, over, own) for full in fulls))
        for own, *fulls in zip(cells, *models, strict=True)
    )
