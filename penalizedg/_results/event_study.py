"""The results of ``event_study``."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._data.design import Design
from .._output.formats.tables import Report
from .._output.labels import Labels
from .._output.policies import parts as policy_parts
from .._output.policies import tables as policy_tables
from .._questions.policies.event_study import StartEffects
from .._storage import state as storage


class EventStudy(storage.Saved):
    """The effect of a treatment that never stops: overall, and by the periods since its start.

    ``results.event_study()`` returns it. It holds no rows of the data. Any subgroups lead the index
    of its tables, and then the arm if there are several. A dose's effects are per unit.
    """

    _called = "an event study"

    def __init__(self, found: StartEffects, design: Design, alpha: float) -> None:
        self._found, self._design, self._alpha = found, design, alpha

    @property
    def overall(self) -> pd.DataFrame:
        """The mean effect over all the treated rows that have a comparison.

        It has the columns of ``results.average_effect()``.
        """
        return policy_tables.overall_table(self._found, self._design, self._alpha)

    @property
    def effects(self) -> pd.DataFrame:
        """By the periods `since` the start, of which 0 is the first treated one.

        The earlier periods are differences from the same base. `lower` and `upper` are for one row,
        and `uniform_lower` and `uniform_upper` for all rows at once.
        """
        return policy_tables.effects_table(self._found, self._design, self._alpha)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the `effects`."""
        index = self.effects.index
        return pd.DataFrame(self._found.covariance, index, index, copy=True)

    @property
    def pretrend(self) -> pd.Series:
        """The test that trends were parallel before the start: its `statistic` and `pvalue`.

        It looks both for one period that stands out and for a steady `drift`, which is per period
        and has a `drift_std_err`. The statistic is the t ratio of whichever is the clearer.
        """
        return pd.Series(self._found.pretrend, ["statistic", "pvalue", "drift", "drift_std_err"])

    def summary(
        self, alpha: float | None = None, *, labels: Mapping[str, str] | None = None
    ) -> Report:
        """The tables, the base that was used, and the test of the earlier trends.

        Parameters
        ----------
        alpha : float, optional
            One less the coverage. By default, that of the event study.
        labels : dict, optional
            Readable names for the outcome, the treatment and the subgroups.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        alpha, label = self._alpha if alpha is None else alpha, Labels(labels, self._design)
        return policy_parts.event_summary(self._found, self._design, alpha, label)

    def plot(self, ax: Any = None, *, labels: Mapping[str, str] | None = None) -> Any:
        """Plot the effects before and after the start, with their intervals and the uniform band.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        labels
            As in `summary`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        label = Labels(labels, self._design)
        return policy_parts.plot_event_study(self._found, self._design, self._alpha, label, ax)

    def __repr__(self) -> str:
        return f"<EventStudy: {len(self._found.since)} effect(s)>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __getstate__(self) -> dict[str, Any]:
        return storage.pack(effects=self._found, design=self._design, alpha=self._alpha)

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = storage.unpack(state)
        self._found, self._design, self._alpha = saved["effects"], saved["design"], saved["alpha"]
