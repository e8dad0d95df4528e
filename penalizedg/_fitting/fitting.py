"""Fit a method to a model's rows: in one data set, or in each of its imputations."""

from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import NamedTuple

from .._checks.spells import about_spells
from .._data.doubts import naming_causes
from .._methods.adaptive import Adaptive
from .._methods.base import Method
from .._past.rows import adjusted_for_past
from .._stage.rows import ModelRows
from .._utils.errors import EstimationError
from .._utils.warnings import PropensityScoreWarning, warning
from .._utils.workers import Workers
from . import weighting
from .conclude import conclude
from .fitted import FittedModel
from .imputed import choose_pooled, pool_fits


class Completion(NamedTuple):
    """How the versions of a data set came about. The fields are those of `Imputations`."""

    filled: dict[str, int]
    by_us: bool


class Fit(NamedTuple):
    """An estimate, and each version's rows with the terms that it added."""

    fitted: FittedModel
    versions: list[ModelRows]


def _fit(
    versions: list[ModelRows], method: Method, completion: Completion | None, workers: Workers
) -> Fit:
    stages, given = [each.stage for each in versions], versions[0].stage.settings.weighting
    if completion is None:
        choices = [weighting.choose(stages[0], method, workers.tick)]
        fitted = conclude(choices[0])
    else:
        assert isinstance(method, Adaptive)
        stages = [each.with_settings(weighting=given or method.weighting) for each in stages]
        choices = choose_pooled(method, stages, workers)
        fitted = pool_fits(workers.map(conclude, choices), *completion)
    pairs = zip(versions, choices, strict=True)
    return Fit(
        fitted, [replace(rows, stage=c.stage.with_settings(weighting=given)) for rows, c in pairs]
    )


def fit_rows(
    versions: list[ModelRows],
    method: Method,
    completion: Completion | None = None,
    workers: Workers | None = None,
) -> Fit:
    """From the formula as written, whatever an earlier fit has added to these rows."""
    plain = [each.plain or replace(each, stage=each.stage.as_written()) for each in versions]
    stage, workers = plain[0].stage, workers or Workers()
    doubts = chain(stage.design.findings, about_spells(stage) if stage.settings.weighting else ())
    as_written = cache(partial(_fit, plain, method, completion, workers))
    with naming_causes(stage.design.flow, doubts):
        adjusted = adjusted_for_past(
            plain, method.adjusts_for_past, lambda: as_written().versions[0].stage
        )
        if adjusted is None:
            return as_written()
        try:
            return _fit(adjusted, method, completion, workers)
        except EstimationError as error:
            if method.adjusts_for_past:
                raise
            cause = str(error)
        fit = as_written()
    message = (
        "Earlier visits predict both the treatment and the outcome, so the effect may be "
        f"confounded, but the fit could not adjust for them. {cause} Add the few that matter most "
        "with add_lags, and pass history=False."
    )
    fit.fitted.findings.append(warning(PropensityScoreWarning, "past-unadjusted", message))
    return fit
