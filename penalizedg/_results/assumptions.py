"""The results' checks of the assumptions that identify the effect."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._output.labels import Labels
from .._output.plots import decisions
from .._questions.coefficients.feedback import FeedbackTest, feedback_test
from .._questions.sensitivity.table import contours, read_shares, sensitivity_table
from .._utils.checks import check_between
from .._utils.threads import single_threaded
from .core import CoreResults
from .effects import read_subgroups


class AssumptionResults(CoreResults):
    """How far the answer rests on what the fit assumes."""

    @single_threaded()
    def feedback_test(self) -> FeedbackTest:
        """Test whether the "gee" and "sequential" weightings estimate the same blip.

        Both are fitted without a penalty on the selected terms.

        Returns
        -------
        FeedbackTest
        """
        return feedback_test(self._analysis)

    @single_threaded()
    def sensitivity(
        self,
        by: Any = None,
        *,
        over: str | None = None,
        contrast: bool = False,
        outcome_share: float | None = None,
        treatment_share: float | None = None,
        benchmark: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """How far a hidden confounder of a given strength could move the average effect.

        Parameters
        ----------
        by, over, contrast, alpha
            As in `average_effect`. The shares are then those within the subgroups concerned.
        outcome_share : float, default 0.03
            The share of the outcome's residual variance that the confounder explains.
        treatment_share : float, default 0.03
            Its share in the variance of the estimate's weights. For a dose, that is the share of
            the dose's residual variance that it explains.
        benchmark : str or list of str, optional
            Instead of giving the shares, take those of a confounder as strong as this covariate,
            or as these together. They differ from row to row of the table.

        Returns
        -------
        DataFrame
            The `effect` of `average_effect`, its bounds `least` and `most`, and the confidence
            limits `lower` and `upper` beyond them. `robustness` is the share, in both outcome and
            treatment, that would bring a bound to no effect, and `robustness_ci` a limit. Ratios
            also get `e_value` and `e_value_ci`. The frame's ``attrs`` list each row's
            "outcome_share" and "treatment_share".
        """
        check_between("alpha", alpha, 0, 1)
        over = self._population(over)
        given = read_subgroups(by, contrast)
        shares, contrast = read_shares(outcome_share, treatment_share, benchmark), bool(contrast)
        return sensitivity_table(self._analysis, given, over, contrast, shares, benchmark, alpha)

    @single_threaded()
    def plot_sensitivity(
        self,
        by: Any = None,
        *,
        over: str | None = None,
        contrast: bool = False,
        benchmark: Any = None,
        ax: Any = None,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """Plot the bound nearest to no effect, over the two shares of a hidden confounder.

        Parameters
        ----------
        by, over, contrast
            As in `sensitivity`. Each row of its table gets a panel.
        benchmark : str or list, optional
            The covariates to mark, each on its own; a list within the list is one mark. By
            default the three strongest, which takes one fit for every covariate.
        ax : Axes or sequence of Axes, optional
            Where to draw: one for each panel.
        labels : dict, optional
            Readable names for variables, terms and the treatment's levels.

        Returns
        -------
        matplotlib.figure.Figure
        """
        over = self._population(over)
        given, design = read_subgroups(by, contrast), self._fitted.design
        label = Labels(labels, design)
        found = contours(self._analysis, given, over, bool(contrast), benchmark)
        return decisions.sensitivity(design, found, bool(contrast), label, ax)
