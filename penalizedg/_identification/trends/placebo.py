"""The placebo outcome under parallel trends: an earlier change, or pre-trend."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._data.panel import Panel
from ..._dropout.fit_weights import with_fit_weights
from ..._snmm.coefficients import Coefficients
from ..._stage.stage import Stage


def _earlier_change(panel: Panel, lag: int, reach: int, table: Coefficients) -> Panel:
    """The change `lag` visits back, beside the regressors that the fit has for that change.

    It takes `reach` changes in a row before this one.
    """
    back, usable = partial(np.roll, shift=lag, axis=-1), panel.is_measured
    for _ in range(reach):
        usable = panel.is_measured & np.roll(usable, 1)
    return replace(
        panel,
        columns=np.vstack([panel.columns, back(table.stack(panel.columns, panel.treatment))]),
        outcome=back(panel.outcome - (0.0 if panel.offset is None else panel.offset)),
        weights=panel.weights * usable,
        offset=None,
    )


def pre_trend(stage: Stage, lag: int) -> Stage:
    """`stage` has every row of the course."""
    stage = stage.as_written()
    design, table = stage.design, Coefficients.of(stage.design, stage.design.treatment_free)
    added = [
        replace(design.columns[k], name=f"{name}, {lag} before")
        for k, name in zip(table.columns, table.names, strict=True)
    ]
    # If treatment can stop, a change holds the waning of one more, which must be known.
    reach = lag + 1 if design.study.fitted_start is None else lag
    panels = with_fit_weights(design, stage.panels).map(_earlier_change, lag, reach, table)
    past = Stage(design.extended(added, "treatment_free"), panels, stage.settings)
    return past.with_settings(classifier=None).unscored()
