"""The results' descriptions of the sample and of the fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks.balance import balance
from .._output import describe, figures
from .._output.formats.tables import Report
from .._output.report import StudyReport, compose
from .._output.summary import summarize
from .._questions.strategies.comparison import Comparison
from .._study.study import Study
from .._utils.checks import check_between, check_choice
from .._utils.errors import EstimationError
from .courses import CourseResults
from .selection import SelectionResults
from .strategies import StrategyComparison


class DescriptiveResults(SelectionResults, CourseResults):
    """Tables of the sample, the summary and the report."""

    @property
    def study(self) -> Study:
        """What the data were taken to be: visits, outcome, treatment and assumption."""
        return self._fitted.design.study

    def sample_flow(self) -> pd.DataFrame:
        """The rows and subjects that were given, that each rule dropped, and that were used.

        Returns
        -------
        DataFrame
            `rows` and `subjects`. A row counts under the first rule that drops it, and a subject
            under the rule that drops their last row, so the lines add up.
        """
        return describe.sample_flow(self._fitted)

    def baseline_table(
        self, *, visits: str = "all", labels: Mapping[str, str] | None = None
    ) -> pd.DataFrame:
        """The covariates by treatment received, unweighted: a paper's first table.

        Parameters
        ----------
        visits : {"all", "first"}, default "all"
            Describe every row used, or each subject's first.
        labels : dict, optional
            Readable names for variables, terms and the treatment's levels.

        Returns
        -------
        DataFrame
            As text, the mean (SD) or count (%) overall and in each arm, or each third of a dose.
            `std_diff` is the standardised difference, between the two farthest arms.
        """
        check_choice("visits", visits, ("all", "first"))
        return describe.baseline_table(self._analysis, visits == "first", self._labels(labels))

    def balance(self) -> pd.DataFrame:
        """How the covariates, their squares and their products differ between the treatments.

        Returns
        -------
        DataFrame
            The standardised difference, treated less untreated, `before` and `after` overlap
            weighting. With more arms it is that of the two farthest; for a dose it is a
            correlation. A propensity regression balances its own terms `by_construction`, so
            only the other rows can show that it is wrong. Squares and products are of centred
            covariates, and of many products the 45 worst are shown.
        """
        return balance(self._analysis.stacked_products)

    def plot_overlap(self, ax: Any = None, *, labels: Mapping[str, str] | None = None) -> Any:
        """Plot the propensities of the treated and the untreated rows.

        With more arms it shows each arm's probability, which should stay clear of 0. For a dose
        it shows the variation that the covariates leave, on which the estimate rests.

        Parameters
        ----------
        ax, labels
            As in `plot_effects`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return figures.plot_overlap(self._analysis, self._labels(labels), ax)

    def _compared(self, strategies: Any) -> Comparison | str | None:
        if isinstance(strategies, StrategyComparison):
            return strategies._comparison
        design = self._fitted.design
        is_risk = design.study.outcome.ends_follow_up
        scale = "difference" if is_risk else None
        if strategies is not None:
            return self.compare_strategies(strategies, scale=scale)._comparison
        if not is_risk or design.treatment.kind == "dose" or not self._analysis.has_rows:
            return None
        try:
            return self._usual_risks()
        except EstimationError as error:
            return f"The risks over time could not be estimated. {error}"

    def report(
        self,
        fname: Any = None,
        *,
        title: str | None = None,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
        strategies: Any = None,
    ) -> StudyReport:
        """Gather the tables, the figures, the warnings and a methods paragraph in one document.

        Parameters
        ----------
        fname : str or path, optional
            Save it there at once, as `StudyReport.save` does.
        title, labels, alpha
            As in `summary`.
        strategies : dict or StrategyComparison, optional
            Add a comparison of these, as `compare_strategies` takes or gives it. For an event that
            ends follow-up, the default is the difference in risk between the arms.

        Returns
        -------
        StudyReport
        """
        check_between("alpha", alpha, 0, 1)
        report = compose(
            self._analysis, title, self._labels(labels), alpha, self._compared(strategies)
        )
        if fname is not None:
            report.save(fname)
        return report

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        post_selection: str | bool = False,
        treatment_free: bool = False,
        propensity: bool = False,
        path: bool = True,
        labels: Mapping[str, str] | None = None,
    ) -> Report:
        """Summarize the fit.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage of the intervals.
        title : str, optional
            Replaces the default title.
        post_selection : {"simultaneous", "one_step"} or bool, default False
            Show the table of `post_selection` in place of the usual one, without the main
            effect. True is "simultaneous".
        treatment_free, propensity : bool, default False
            Add that model's coefficients.
        path : bool, default True
            Show the models along the penalty path, if there is one.
        labels : dict, optional
            Readable names for variables and terms, such as ``{"a": "Union"}``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_csv`` and ``as_latex`` (which needs booktabs).
        """
        method = "simultaneous" if post_selection is True else post_selection or None
        adjusted = None if method is None else (method, self._adjusted(method, alpha, None, False))
        self._analysis.completed()
        shown = (treatment_free, propensity, path)
        return summarize(self._fitted, alpha, title, adjusted, *shown, self._labels(labels))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every coefficient as a row of a tidy frame.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage of the intervals, which are those of `conf_int`.

        Returns
        -------
        DataFrame
            `coef`, `std_err`, `z`, `pvalue`, `lower`, `upper`, `part` ("treatment_free" or
            "blip") and `selected`.
        """
        table, fitted = self._fitted.table(alpha), self._fitted
        is_blip = np.isin(np.arange(len(table)), fitted.coefficients.blip)
        table["part"] = np.where(is_blip, "blip", "treatment_free")
        table["selected"] = np.isin(np.arange(len(table)), fitted.selection.kept)
        return table.rename_axis("term")
