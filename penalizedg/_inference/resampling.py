"""Resample the subjects, or the clusters, and repeat the whole analysis."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._selection.problem import FitOptions, Problem
from .._utils.partitions import Partitions
from .._utils.replicate import attempt
from .estimate import Estimate
from .fitting import choose_model


def _resample(
    problem: Problem, options: FitOptions, refitted: bool, rng: np.random.Generator
) -> tuple[dict[str, float], list[str]]:
    """The blip's coefficients by name, and what was selected."""
    (panel,) = problem.panels.parts
    count = len(panel.units.subjects)
    panel = panel.take_units(np.sort(rng.integers(count, size=count)))
    known = panel.propensity if problem.options.known_scores else None
    panel = replace(panel, weights=panel.weights / panel.weights.mean(), propensity=known)
    problem = replace(problem, panels=Partitions([panel]))
    choice = choose_model(problem, options)
    table = choice.problem.products.coefficients
    selection = (choice.refit() if refitted else choice).selection
    params = zip(table.names[table.blip], table.to_user(selection.params)[table.blip], strict=True)
    return dict(params), table.modifier_names(selection.kept, options.is_adaptive)


def resampling_task(problem: Problem, estimate: Estimate) -> Any:
    if problem.panels.lazy:
        raise ValueError(
            "A Dask DataFrame does not support bootstrap. Fit data.compute(); the resamples can "
            "then run on the cluster inside joblib.parallel_config(backend='dask')."
        )
    # A new Problem leaves the cross-products behind, which workers have no use for.
    problem = replace(problem.as_written())
    return partial(attempt, _resample, problem, estimate.options, estimate.refitted)
