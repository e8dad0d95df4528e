"""Resample the subjects, or the clusters, and repeat the whole analysis."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._data.order import by_data
from ..._fitting.fitted import FittedModel
from ..._fitting.repeating import repeat
from ..._stage.stage import Stage
from ..._utils.checks import Array
from ..._utils.errors import EstimationError
from ..._utils.replicate import attempt


def _resample(
    stage: Stage, fitted: FittedModel, units: Array, rng: np.random.Generator
) -> tuple[dict[str, float], list[str]]:
    """The blip's coefficients by name, and what was selected."""
    drawn = stage.on_units(units[np.sort(rng.integers(len(units), size=len(units)))]).unscored()
    (choice,) = repeat(fitted, [drawn], refit=True)
    table, selection = choice.stage.products.coefficients, choice.selection
    params = zip(table.names[table.blip], table.to_user(selection.params)[table.blip], strict=True)
    return dict(params), table.modifier_names(selection.kept, fitted.method.whole_terms)


def resampling_task(stage: Stage, fitted: FittedModel) -> Any:
    if stage.panels.lazy:
        raise ValueError(
            "A Dask DataFrame does not support bootstrap. Fit data.compute(); the resamples can "
            "then run on the cluster inside joblib.parallel_config(backend='dask')."
        )
    # A new stage leaves the cross-products behind, which workers have no use for.
    stage = replace(stage, panels=stage.treated.panels).as_written()
    units = by_data(stage.panels.parts[0])
    return partial(attempt, EstimationError, _resample, stage, replace(fitted, struct=None), units)
