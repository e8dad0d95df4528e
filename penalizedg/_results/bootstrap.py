"""The results of ``bootstrap``."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._fitting.fitted import FittedModel
from .._output.labels import Labels
from .._output.plots import selection as selection_plots
from .._utils.checks import check_between


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapResults:
    """What ``results.bootstrap()`` found.

    Attributes
    ----------
    params : DataFrame
        The blip coefficients of each resample that could be fitted; 0 where dropped.
    original : Series
        The blip coefficients of the fit itself.
    selection_frequency : Series
        The share of those resamples that kept each modifier.
    failures : dict
        Why each other resample failed, by its number.
    """

    params: pd.DataFrame
    original: pd.Series
    selection_frequency: pd.Series
    failures: dict[int, str]
    _selected: list[str] | None = None

    @property
    def n_failed(self) -> int:
        """How many resamples could not be fitted."""
        return len(self.failures)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each blip term's estimate, how often it was kept, and its spread.

        Parameters
        ----------
        alpha : float, default 0.05
            `lower` and `upper` are the ``alpha / 2`` and ``1 - alpha / 2`` quantiles. They
            describe stability; for intervals use ``post_selection``.

        Returns
        -------
        DataFrame
        """
        check_between("alpha", alpha, 0, 1)
        return pd.DataFrame(
            {
                "coef": self.original,
                "selected": (self.params != 0).mean(),
                "mean": self.params.mean(),
                "std_err": self.params.std(),
                "lower": self.params.quantile(alpha / 2),
                "upper": self.params.quantile(1 - alpha / 2),
            }
        )

    def plot(self, ax: Any = None, *, labels: Mapping[str, str] | None = None) -> Any:
        """Plot how often each modifier was selected.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        labels : dict, optional
            Readable names for variables and terms.

        Returns
        -------
        matplotlib.figure.Figure
        """
        shares, selected = self.selection_frequency, self.original.to_numpy()[1:] != 0
        if self._selected is not None:
            selected = shares.index.isin(self._selected)
        return selection_plots.frequencies(shares, selected, Labels(labels), ax)

    def __repr__(self) -> str:
        table = self.summary_frame().to_string(float_format="{:.4g}".format)
        return f"Bootstrap: {len(self.params)} resamples fitted, {self.n_failed} failed\n{table}"


def gather(
    fitted: FittedModel, draws: dict[int, Any], failures: dict[int, str]
) -> BootstrapResults:
    """A resample may select a curve or a product that the fit did not, and it is counted too."""
    params = pd.DataFrame([values for values, _ in draws.values()], list(draws))
    params = params.reindex(columns=fitted.blip_names).fillna(0.0)
    counts = Counter(dict.fromkeys(fitted.modifier_names(fitted.coefficients.modifiers), 0))
    counts.update(name for _, selected in draws.values() for name in selected)
    original = fitted.params()[fitted.blip_names]
    shares = pd.Series(counts, dtype=float) / len(draws)
    return BootstrapResults(params, original, shares, failures, fitted.selected_modifiers)
