"""Fit a method to a model's rows: in one data set, or in each of its imputations."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import NamedTuple

from statsmodels.genmod.cov_struct import Exchangeable, Independence

from .._checks.spells import about_spells
from .._correlation.choose import is_diagonal
from .._data.doubts import naming_causes
from .._identification.levels.need import needs_levels, with_levels_unasked
from .._methods.adaptive import Adaptive
from .._methods.base import Method
from .._past.rows import adjusted_for_past
from .._stage.rows import ModelRows
from .._utils.errors import EstimationError
from .._utils.warnings import Finding, PropensityScoreWarning, warning
from .._utils.workers import Workers
from . import weighting
from .conclude import conclude
from .fitted import FittedModel
from .imputed import choose_pooled, pool_fits
from .sharpening import sharpening


class Completion(NamedTuple):
    """How the versions of a data set came about. The fields are those of `Imputations`."""

    filled: dict[str, int]
    by_us: bool


class Fit(NamedTuple):
    """An estimate, and each version's rows with the terms that it added."""

    fitted: FittedModel
    versions: list[ModelRows]

    def noting(self, finding: Finding) -> "Fit":
        self.fitted.findings.append(finding)
        return self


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


def _as_written(rows: ModelRows) -> ModelRows:
    if rows.plain:
        return rows.plain
    stage = rows.stage.as_written()
    if not stage.settings.given_struct and not is_diagonal(stage.settings.struct):
        stage = stage.with_settings(struct=Independence())
    return replace(rows, stage=stage)


def _with_past(
    plain: list[ModelRows], fit: Callable[[list[ModelRows]], Fit], history: bool | None
) -> Fit:
    as_written = cache(partial(fit, plain))
    adjusted = adjusted_for_past(plain, history, lambda: as_written().versions[0].stage)
    if adjusted is None:
        return as_written()
    try:
        return fit(adjusted)
    except EstimationError as error:
        if history:
            raise
        message = (
            "Earlier visits predict both the treatment and the outcome, so the effect may be "
            f"confounded, but the fit could not adjust for them. {error} Add the few that matter "
            "most with add_lags, and pass history=False."
        )
    return as_written().noting(warning(PropensityScoreWarning, "past-unadjusted", message))


def fit_rows(
    versions: list[ModelRows],
    method: Method,
    completion: Completion | None = None,
    workers: Workers | None = None,
) -> Fit:
    """From the formula as written, whatever an earlier fit has added to these rows."""
    plain = [_as_written(each) for each in versions]
    stage = plain[0].stage
    doubts = chain(stage.design.findings, about_spells(stage) if stage.settings.weighting else ())
    fit = partial(_fit, method=method, completion=completion, workers=workers or Workers())
    with naming_causes(stage.design.flow, doubts):
        if method.adjusts_for_past is not None:
            return _with_past(plain, fit, method.adjusts_for_past)
        if note := sharpening(stage):
            struct = Exchangeable()
            sharp = [replace(each, stage=each.stage.with_settings(struct=struct)) for each in plain]
            return fit(sharp).noting(note)
        if not needs_levels((plain[0].course or plain[0]).stage):
            return _with_past(plain, fit, None)
        try:
            return fit(with_levels_unasked(plain))
        except EstimationError as error:
            message = (
                "Older history predicts both the treatment and the outcome, as a lasting trait "
                "would, so the effect may be confounded. But the fit could not give each subject a "
                f"level of their own. {error}"
            )
        failure = warning(PropensityScoreWarning, "levels-unfitted", message)
        return _with_past(plain, fit, None).noting(failure)
