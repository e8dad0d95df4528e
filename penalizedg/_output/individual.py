"""The words and the figure for effects that differ in many small ways."""

from typing import Any

import numpy as np
import pandas as pd

from .._fitting.fitted import FittedModel
from .._questions.analysis import Analysis
from .._questions.individual.effects import individual_tables
from .._questions.individual.quarters import held_out_quarters
from .labels import Labels
from .plots.individual import spread

UNNAMED = "The effect differs with the candidates, but no one of them can be named as the reason."
ADVICE = "individual_effects() estimates each row's effect from all of them together."
CAPTION = (
    "The rows' effects, averaged over the models, from the lowest to the highest. The marks are "
    "the average effects in quarters of the rows, ranked by fits that did not see their subjects."
)
_STEPS = 100  # of the band; each row's own limits would draw a blur


def differs_unnamed(fitted: FittedModel) -> bool:
    """Whether the test finds modification although no term is selected."""
    test = fitted.answers.flip_test
    is_rejected = test is not None and test.pvalue < fitted.method.error_rate
    return is_rejected and not fitted.selected_modifiers


def _in_order(table: pd.DataFrame) -> pd.DataFrame:
    """The median effect and limits in each step of the sorted rows, by its middle rank."""
    ordered = table[["effect", "lower", "upper"]].sort_values("effect")
    ranks = (np.arange(len(ordered)) + 0.5) / len(ordered)
    return ordered.assign(rank=ranks).groupby((_STEPS * ranks).astype(int)).median()


def plot_individual(analysis: Analysis, alpha: float, rng: Any, label: Labels, ax: Any) -> Any:
    design = analysis.fitted.design
    if analysis.stages[0].panels.lazy:
        raise ValueError(
            "A Dask DataFrame does not support plot_individual_effects, which repeats the fit on "
            "parts of the subjects. Fit data.compute(), or a sample of its subjects."
        )
    curves = [_in_order(table) for table in individual_tables(analysis, None, alpha, rng)]
    marks = [each.table(design.link, None, alpha) for each in held_out_quarters(analysis, rng)]
    return spread(design, curves, marks, alpha, label, ax)
