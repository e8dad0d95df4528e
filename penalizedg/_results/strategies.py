"""The results of ``compare_strategies``."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._output import courses
from .._output.formats.tables import Report
from .._output.labels import Labels
from .._questions.strategies.comparison import Comparison
from .._storage import state as storage
from .._utils.checks import quoted


class StrategyComparison(storage.Saved):
    """What the outcome would have been under each of several strategies, visit by visit.

    ``results.compare_strategies()`` returns it. It holds no rows of the data.
    """

    _called = "a comparison of strategies"

    def __init__(self, comparison: Comparison, alpha: float) -> None:
        self._comparison, self._alpha = comparison, alpha

    @property
    def means(self) -> pd.DataFrame:
        """By strategy and number of visits: `mean`, `std_err`, `lower` and `upper`.

        `n_subjects` were seen for that long or, for a risk, were at risk then. `n_followed` had the
        strategy's treatments. `time` is that of the visit, or the end of the period.
        """
        return courses.means_table(self._comparison, self._alpha)

    @property
    def effects(self) -> pd.DataFrame:
        """Each later strategy against the first, in the columns of ``results.average_effect()``.

        If an effect is a ratio, `std_err` is that of its logarithm.
        """
        return courses.effects_table(self._comparison, self._alpha)

    @property
    def restricted_means(self) -> pd.DataFrame:
        """For risks: each strategy's mean time without the event, up to the last `time`.

        It is in the time's units after ``Surv()``, and else in visits. A competing death does not
        end it. `mean` has its `std_err`, `lower` and `upper`. `effect` is the difference from the
        first strategy, with `effect_std_err`, `effect_lower`, `effect_upper` and `pvalue`.
        """
        return courses.restricted_table(self._comparison, self._alpha)

    def summary(
        self, alpha: float | None = None, *, labels: Mapping[str, str] | None = None
    ) -> Report:
        """Both tables, what was recognised in the data, and any warnings.

        Parameters
        ----------
        alpha : float, optional
            One less the coverage. By default, that of the comparison.
        labels : dict, optional
            Readable names for the outcome and the strategies.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        label = Labels(labels, self._comparison.design)
        return courses.comparison_summary(
            self._comparison, self._alpha if alpha is None else alpha, label
        )

    def plot(self, ax: Any = None, *, labels: Mapping[str, str] | None = None) -> Any:
        """Plot each strategy's mean or risk over the visits, or over the time of ``Surv()``.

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
        label = Labels(labels, self._comparison.design)
        return courses.plot_comparison(self._comparison, self._alpha, label, ax)

    def __repr__(self) -> str:
        names, visits = self._comparison.names, self._comparison.visits[-1]
        return f"<StrategyComparison: {quoted(names)} over {visits} visit(s)>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __getstate__(self) -> dict[str, Any]:
        return storage.pack(comparison=self._comparison, alpha=self._alpha)

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = storage.unpack(state)
        self._comparison, self._alpha = saved["comparison"], saved["alpha"]
