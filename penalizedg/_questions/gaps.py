"""Whether the answer depends on what is done about the rows that lack a covariate.

Dropping them is right if the gaps follow the covariates and the treatment, and imputing if they
follow what was recorded, the outcome included. The data cannot tell which holds.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.build import Dataset, build_dataset
from .._data.gaps import n_recoverable, never_imputed
from .._fitting.fitting import Completion, fit_rows
from .._identification.resolve import SELECTIVE_GAPS
from .._identification.rows import study_rows
from .._imputation.completed import imputed
from .._methods.adaptive import Adaptive
from .._stage.rows import ModelRows
from .._utils.partitions import Partitions
from .._utils.threads import single_threaded
from .._utils.warnings import Finding, InputWarning, remark, warning
from .._utils.workers import Workers
from .analysis import Analysis
from .estimates import EffectSummary

_FEW = 0.02  # of the rows: so few cannot move an estimate far, even if they are the extreme ones
_IMPUTATIONS = 5  # enough to compare; their mean is within a quarter of the error of a difference
_CLEAR = 2.5  # standard errors of the difference, which chance exceeds once in 80 times
_MATTERS = 0.5  # standard errors of the estimate; such a bias takes 95% coverage down to 92%


def _average(versions: list[ModelRows], completion: Completion | None) -> EffectSummary:
    """That of ``fit_adaptive()`` with no options."""
    method = Adaptive.read(versions[0].stage.design, 0.05, (), "bias_reduced", True, None)
    fitted, versions = fit_rows(versions, method, completion)
    if completion is None:
        return Analysis(fitted, versions[0]).average
    return Analysis(fitted, None, tuple(versions)).average


def _if_of_size(frame: pd.DataFrame, size: int) -> pd.DataFrame | None:
    return frame if len(frame) == size else None


@single_threaded()
def _both_ways(rows: ModelRows, dataset: Dataset, namespace: Any) -> list[EffectSummary]:
    """With those rows dropped, and imputed. Of a Dask frame, the largest partition speaks."""
    study = (rows.stage.design.study.identification, rows.stage.settings, namespace)
    frames = dataset.frames.stream(_if_of_size, max(dataset.frames.gather(len)))
    frame = next(each for each in frames if each is not None)
    if dataset.frames.lazy:
        (rows,) = study_rows([build_dataset(Partitions([frame]), dataset.spec)], *study)
    datasets, completion = imputed(frame, dataset.spec, _IMPUTATIONS, 0, Workers())
    return [_average([rows], None), _average(study_rows(datasets, *study), completion)]


def with_gaps_checked(rows: ModelRows, dataset: Dataset, namespace: Any) -> ModelRows:
    """Stop if dropping and imputing differ clearly, and by enough to matter."""
    design = rows.stage.design
    others = [each for each in design.findings if each.code != SELECTIVE_GAPS]
    if len(others) == len(design.findings):
        return rows
    lost = dataset.frames.total(n_recoverable, dataset.spec.request, never_imputed(design))
    if (share := lost / (lost + design.n_rows)) > _FEW:
        facts = f"{lost:,} rows ({share:.0%}) lack a covariate, and which do depends on the outcome"
        others.append(_verdict(rows, dataset, namespace, facts, share))
    return replace(rows, stage=replace(rows.stage, design=replace(design, findings=others)))


def _verdict(
    rows: ModelRows, dataset: Dataset, namespace: Any, facts: str, share: float
) -> Finding:
    try:
        dropped, filled = _both_ways(rows, dataset, namespace)
    except ValueError as error:
        message = (
            f"{facts}, so dropping them may bias the effects. Imputing could not be tried. {error} "
            "If the gaps cannot be filled, pass missing='drop'."
        )
        return warning(InputWarning, SELECTIVE_GAPS, message)
    # Leaving out a share of the rows at random moves an estimate by sqrt(share) standard errors.
    gaps = np.abs(dropped.values - filled.values) / dropped.errors
    k, link = int(gaps.argmax()), rows.stage.design.link
    both = (
        f"The average effect is {link.mean(dropped.values[k]):.3g} without them, and about "
        f"{link.mean(filled.values[k]):.3g} with the gaps imputed"
    )
    if gaps[k] <= max(_CLEAR * np.sqrt(share), _MATTERS):
        return remark(SELECTIVE_GAPS, f"{facts}. {both}. As those are close, they were dropped.")
    imputing = (
        "missing='impute', with data.compute()," if dataset.frames.lazy else "missing='impute'"
    )
    raise ValueError(
        f"{facts}. {both}, and the data cannot tell which is right. Pass {imputing} if the gaps "
        "came about through the outcome or other things that were recorded. Pass missing='drop' if "
        "they came about through the missing values themselves."
    )
