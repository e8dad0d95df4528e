"""Effects for very many periods, from sums by period and without a column for each.

A regression that has the period's mean of the outcome and of each regressor leaves the residuals
of one with an indicator for each period (Mundlak). So each change loses its period's mean, and the
models gain the means of the treatment, its lags and the covariates. The propensity needs the log
odds of the first too.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from ..._data.panel import Panel
from ..._utils.checks import Array
from ..._utils.partitions import Partitions
from .periods import Clock

_LEAST_SHARE = 1e-3  # keeps the log odds finite; a period in which all are alike is not compared


def _sums(panel: Panel, clock: Clock, places: Array) -> Array:
    values = np.vstack(
        [np.ones(panel.n_rows), panel.outcome, panel.treatment, panel.columns[places]]
    )
    period, weights = clock.period(panel), panel.weights * panel.is_eligible
    return np.array([np.bincount(period, weights * each, len(clock.edges)) for each in values])


def _with_means(panel: Panel, clock: Clock, means: Array, is_dose: bool) -> Panel:
    outcome, *others = means[:, clock.period(panel)]
    shares = np.array(others[: len(panel.treatment)]).reshape(panel.treatment.shape)
    odds = shares if is_dose else logit(shares.clip(_LEAST_SHARE, 1 - _LEAST_SHARE))
    columns = np.vstack([panel.columns, odds, *others])
    return replace(panel, columns=columns, outcome=panel.outcome - outcome * panel.is_measured)


def with_period_means(
    panels: Partitions[Panel], clock: Clock, places: Array, is_dose: bool
) -> Partitions[Panel]:
    """The columns gain the log odds, the treatment's means, and those of the ones at `places`."""
    total, *sums = panels.total(_sums, clock, places)
    return panels.map(_with_means, clock, sums / total.clip(1e-300), is_dose).persist()
