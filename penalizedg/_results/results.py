"""The results class."""

from __future__ import annotations

import numbers
from abc import ABCMeta
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from .._checks.balance import balance
from .._correlation.choose import is_stock
from .._correlation.gee_view import without_rows
from .._data.lags import read_max_gap
from .._fitting.fitted import FittedModel
from .._fitting.repeating import concluded
from .._methods.evidence import ModificationTest
from .._output import describe, figures
from .._output.formats.tables import Report
from .._output.labels import Labels
from .._output.plots import decisions, selection
from .._output.report import StudyReport, compose
from .._output.summary import summarize
from .._questions.analysis import Analysis
from .._questions.coefficients.feedback import FeedbackTest, feedback_test
from .._questions.coefficients.post_selection import post_selection
from .._questions.coefficients.resampling import resampling_task
from .._questions.courses.delayed import estimate_delays
from .._questions.courses.sustained import sustained_table
from .._questions.effects.profiles import selected_effects
from .._questions.effects.scores import POPULATIONS
from .._questions.effects.subgroups import average_table
from .._questions.rules.gains import judged_rule
from .._questions.rules.rule import Aim
from .._questions.sensitivity.table import contours, sensitivity_table
from .._storage import state as storage
from .._utils.checks import check_between, check_choice, check_count, read_flag
from .._utils.replicate import replicate
from .._utils.threads import single_threaded
from .._utils.warnings import give
from . import bootstrap
from .core import CoreResults
from .delayed import DelayedEffects
from .rule import TreatmentRule


def _read_subgroups(by: Any, over: str, contrast: bool, advice: str = "") -> list[Any]:
    """The columns of `by`."""
    check_choice("over", over, POPULATIONS)
    if not isinstance(contrast, bool | np.bool_):
        raise TypeError(f"contrast must be True or False.{advice}")
    given = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if contrast and not given:
        raise ValueError("contrast=True compares subgroups, so it needs by=.")
    return given


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


class SNMMPenalizedGResults(CoreResults, metaclass=ABCMeta):
    """The results of `SNMMPenalizedG.fit_adaptive` and `SNMMPenalizedG.fit`.

    Attributes
    ----------
    params : Series
        The treatment-free coefficients, then the blip's: ``a``, ``a:l1`` and so on.
    pen_wt, dric : float
        The chosen penalty weight and its DRIC. The weight is 0 for a fit without a penalty.
    scale : float
        The residual variance.
    converged : bool
        Whether the chosen fit converged. A fit that did not is never chosen.
    nobs, n_subjects : int
        The rows and the subjects used.
    cov_type : str
        The type of `bse`.
    """

    def _labels(self, labels: Mapping[str, str] | None) -> Labels:
        return Labels(labels, self._fitted.design)

    @property
    def added_terms(self) -> list[str]:
        """The terms that ``fit_adaptive`` added to the treatment-free model."""
        return self._fitted.design.added_terms

    @property
    def added_propensity_terms(self) -> list[str]:
        """The terms that ``fit_adaptive`` added to the default propensity model."""
        return [column.term for column in self._fitted.design.learned("propensity")]

    @property
    def evidence(self) -> pd.DataFrame:
        """A test of each candidate term, kept or not, given the other selected ones.

        The columns are `df`, the Wald `statistic`, its `pvalue`, the `adjusted_pvalue` for the
        number of candidates, and `selected`. A selected term is `confirmed` if it also passes with
        every other candidate in the model. If not, the data cannot tell it from its `rivals`:
        this term or one of those modifies the effect.
        """
        return self._analysis.evidence.frame()

    def modification_test(self) -> ModificationTest:
        """Test that the effect is the same for everyone, as far as the candidates can tell.

        The test does not depend on the selection, and holds its level with many candidates.

        Returns
        -------
        ModificationTest
            With `statistic` and `pvalue`.
        """
        if (test := self._analysis.evidence.test) is None:
            raise ValueError("The model has no candidate modifier, so there is nothing to test.")
        return test

    @single_threaded()
    def average_effect(
        self,
        by: Any = None,
        *,
        over: str = "all",
        contrast: bool = False,
        alpha: float = 0.05,
        compare: Any = None,
    ) -> pd.DataFrame:
        """The average effect, overall or by subgroup. These are the numbers to publish.

        They come from the model with every candidate, so the selection touches neither the
        estimates nor their intervals. After ``fit_adaptive`` they have a doubly robust
        correction, and hold although that model has the wrong form.

        Parameters
        ----------
        by : column or list of columns, optional
            Columns with few values that define the subgroups. After ``fit``, if they are all
            candidates, the effects follow the blip as written.
        over : {"all", "treated", "overlap"}, default "all"
            The rows to average over. "overlap" weights each by how uncertain its treatment was,
            and so needs no extrapolation.
        contrast : bool, default False
            Give each subgroup's difference from the first; under the log link, its ratio.
        alpha, compare
            As in `get_effect`.

        Returns
        -------
        DataFrame
            The columns of `get_effect`, and the counts `n_subjects` and `n_treated` (rows).
        """
        check_between("alpha", alpha, 0, 1)
        given = _read_subgroups(by, over, contrast, " For two arms or doses, pass compare=.")
        return average_table(self._analysis, given, over, bool(contrast), compare, alpha)

    @single_threaded()
    def get_effect(
        self,
        data: Any = None,
        *,
        average: str | None = None,
        alpha: float = 0.05,
        compare: Any = None,
    ) -> pd.DataFrame:
        """The effect in the selected model, with intervals that ignore the selection.

        Parameters
        ----------
        data : DataFrame or dict, optional
            Rows or profiles, such as ``{"cancer": [0, 1]}``. Only the selected modifiers are
            needed. By default, the fitted rows.
        average : {"all", "treated"}, optional
            Return the mean effect over those rows. Without `data` its standard error includes
            the sampling of the subjects' modifiers; the rows of `data` are taken as fixed, and
            are not weighted. Incomplete rows are left out, and under the log link the mean
            ratio over `data` is a geometric one. See also `average_effect`.
        alpha : float, default 0.05
            One less the coverage.
        compare : pair, optional
            Two arms or doses: ``(20, 10)`` is the effect of 20 rather than 10. By default, each
            arm against the reference, or one unit of each of the dose's terms.

        Returns
        -------
        DataFrame
            `effect`, `std_err`, `lower`, `upper` and `pvalue`. Under the log link the effect is
            a ratio, and `std_err` is that of its logarithm.
        """
        if average is not None:
            check_choice("average", average, ("all", "treated"))
        return selected_effects(self._analysis, data, average, compare, alpha)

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

    def plot_path(self, ax: Any = None, *, labels: Mapping[str, str] | None = None) -> Any:
        """Plot the modifiers' coefficients and the criterion along the penalty path of ``fit``.

        Parameters
        ----------
        ax : Axes or pair of Axes, optional
            Where to draw. A single Axes is split in two.
        labels : dict, optional
            Readable names for variables, terms and the treatment's levels.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return selection.path(self._fitted, self._labels(labels), ax)

    def plot_effects(
        self,
        modifier: str | None = None,
        *,
        alpha: float = 0.05,
        ax: Any = None,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """Plot the average effect, overall and in the subgroups of each selected modifier.

        A continuous modifier is cut into thirds. The effects are those of `average_effect`.

        Parameters
        ----------
        modifier : str, optional
            Instead, plot the selected model's effect along this variable, with the other
            modifiers at their means. A product gets a line for each level of its other variable.
        alpha : float, default 0.05
            One less the coverage.
        ax : Axes, optional
            Where to draw.
        labels : dict, optional
            Readable names for variables, terms and the treatment's levels.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return figures.plot_effects(self._analysis, modifier, alpha, self._labels(labels), ax)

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

    def report(
        self,
        fname: Any = None,
        *,
        title: str | None = None,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
    ) -> StudyReport:
        """Gather the tables, the figures, the warnings and a methods paragraph in one document.

        Parameters
        ----------
        fname : str or path, optional
            Save it there at once, as `StudyReport.save` does.
        title, labels, alpha
            As in `summary`.

        Returns
        -------
        StudyReport
        """
        check_between("alpha", alpha, 0, 1)
        report = compose(self._analysis, title, self._labels(labels), alpha)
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
            Show the table of `post_selection` in place of the naive one, without the main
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
        if adjusted or not self._fitted.design.from_format_1:
            self._analysis.completed()
        shown = (treatment_free, propensity, path)
        return summarize(self._fitted, alpha, title, adjusted, *shown, self._labels(labels))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every coefficient as a row of a tidy frame.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage of the intervals, which ignore the selection.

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

    @single_threaded()
    def refit(self) -> SNMMPenalizedGResults:
        """Fit the selected terms again without the penalty.

        Returns
        -------
        SNMMPenalizedGResults
            The dropped modifiers stay at 0, and the intervals still ignore the selection.
        """
        choices = [choice.refit() for choice in self._analysis.choices]
        return publish(self.model, concluded(self._fitted, choices))

    @single_threaded()
    def _adjusted(self, method: str, alpha: float, rng: Any, main: bool) -> pd.DataFrame:
        return post_selection(self._analysis, method, alpha, rng, main)

    def post_selection(
        self, method: str = "simultaneous", alpha: float = 0.05, rng: Any = None
    ) -> pd.DataFrame:
        """Intervals for the selected blip terms that allow for their selection.

        Both methods centre on one Newton step of the full, unpenalized equations, with
        "bias_reduced" standard errors. So the main effect is the effect with every candidate,
        dropped ones too, at 0: centre covariates for which 0 is far from the data.

        Parameters
        ----------
        method : {"simultaneous", "one_step"}, default "simultaneous"
            "simultaneous" covers all blip terms at once, so it holds whatever was selected.
            "one_step" covers each term on its own.
        alpha : float, default 0.05
            One less the coverage.
        rng : int or numpy.random.Generator, optional
            Seeds the draws behind the simultaneous critical value. None is a fixed seed.

        Returns
        -------
        DataFrame
            `coef`, `std_err`, `lower`, `upper` and `pvalue`.
        """
        table = self._adjusted(method, alpha, rng, True)
        return table.filter(["coef", "std_err", "lower", "upper", "pvalue", "fmi"])

    def bootstrap(
        self,
        n_boot: int = 1000,
        *,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> bootstrap.BootstrapResults:
        """Resample the subjects, or the clusters, and repeat everything up to the selection.

        Parameters
        ----------
        n_boot : int, default 1000
            The number of resamples.
        rng : int or numpy.random.Generator, optional
            The same seed gives the same numbers for any `n_jobs`.
        n_jobs : int, optional
            The number of joblib workers.
        progress : bool, default False
            Show a progress bar.

        Returns
        -------
        BootstrapResults
        """
        check_count("n_boot", n_boot, 2)
        task = resampling_task(self._analysis.stage, self._fitted)
        draws, failures = replicate(task, n_boot, "resamples", rng, n_jobs, progress)
        return bootstrap.gather(self._fitted, draws, failures)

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
    def delayed_effects(self, lags: int, *, max_gap: Any = None) -> DelayedEffects:
        """Estimate how long the effect lasts, and select its modifiers at each lag.

        Parameters
        ----------
        lags : int
            The longest delay, in visits.
        max_gap : float or timedelta, optional
            Visits further apart than this do not count as consecutive.

        Returns
        -------
        DelayedEffects
        """
        check_count("lags", lags, 0)
        gap = read_max_gap(max_gap, self._analysis.versions[0].source.time_unit)
        delayed = DelayedEffects(estimate_delays(self._analysis, int(lags), gap))
        give(delayed._findings)
        return delayed

    @single_threaded()
    def sustained_effects(self, visits: int, *, max_gap: Any = None) -> pd.DataFrame:
        """The effect of treating at 1, 2, ... visits in a row, against at none of them.

        Each effect is on the last of those visits' outcomes. If the treatment never stops once it
        has started, the rows are the effects of starting, among those who have not yet started:
        at that visit, at the next, and so on. A dose is refused.

        Parameters
        ----------
        visits : int
            The longest run of treatment.
        max_gap : float or timedelta, optional
            Visits further apart than this do not count as consecutive.

        Returns
        -------
        DataFrame
            The columns of `average_effect` with 95% limits, by the number of visits and, if there
            are several, by arm. `n_treated` counts the runs of visits whose first was treated.
        """
        check_count("visits", visits)
        gap = read_max_gap(max_gap, self._analysis.versions[0].source.time_unit)
        return sustained_table(self._analysis, int(visits), gap)

    @single_threaded()
    def sensitivity(
        self,
        by: Any = None,
        *,
        over: str = "all",
        contrast: bool = False,
        outcome_share: float = 0.03,
        treatment_share: float = 0.03,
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
            Instead, take the shares of a confounder as strong as this covariate, or as these
            together. They differ from row to row of the table.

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
        given = _read_subgroups(by, over, contrast)
        if not (_is_number(outcome_share) and 0 <= outcome_share <= 1):
            raise ValueError(f"outcome_share must be between 0 and 1; got {outcome_share!r}.")
        if not (_is_number(treatment_share) and 0 <= treatment_share < 1):
            raise ValueError(
                f"treatment_share must be between 0 and 1, and below 1; got {treatment_share!r}."
            )
        shares, contrast = (float(outcome_share), float(treatment_share)), bool(contrast)
        return sensitivity_table(self._analysis, given, over, contrast, shares, benchmark, alpha)

    @single_threaded()
    def plot_sensitivity(
        self,
        by: Any = None,
        *,
        over: str = "all",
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
        given, design = _read_subgroups(by, over, contrast), self._fitted.design
        label = Labels(labels, design)
        found = contours(self._analysis, given, over, bool(contrast), benchmark)
        return decisions.sensitivity(design, found, bool(contrast), label, ax)

    @single_threaded()
    def treatment_rule(
        self, *, cost: float = 0.0, higher_is_better: bool = True, rng: Any = None
    ) -> TreatmentRule:
        """Whom to treat by the selected model, and what that gains on subjects it has not seen.

        To judge the rule, the whole fit is repeated on four growing parts of the subjects. A dose
        is refused, and so is a Dask DataFrame.

        Parameters
        ----------
        cost : float, default 0
            What one visit's treatment must gain to be worth giving, in the outcome's units under
            either link. Every arm but the reference has this cost.
        higher_is_better : bool, default True
            False if the treatment is meant to lower the outcome.
        rng : int or numpy.random.Generator, optional
            Seeds the order of the subjects, which moves the estimated gain but not the rule.
            None is a fixed seed.

        Returns
        -------
        TreatmentRule
        """
        if not (_is_number(cost) and np.isfinite(cost)):
            raise ValueError(f"cost must be a finite number, in the outcome's units; got {cost!r}.")
        aim = Aim(1 if read_flag("higher_is_better", higher_is_better) else -1, float(cost))
        return TreatmentRule(self._fitted, aim, judged_rule(self._analysis, aim, rng))

    def remove_data(self) -> None:
        """Forget the rows. Tables, tests and predictions on new data still work.

        The model that was fitted, and its other results, keep theirs.
        """
        fitted, self.model = self._analysis.completed(), self.model._without_rows()
        struct = fitted.struct
        if not is_stock(struct):
            struct = without_rows(struct, fitted.n_subjects)
        self._analysis = Analysis(replace(fitted, design=self.model._design, struct=struct), None)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results in a form that every later version opens.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write.
        remove_data : bool, default False
            Leave the rows out of the file. These results keep them.
        """
        results = SNMMPenalizedGResults(self.model, self._analysis.completed())
        if remove_data:
            results.remove_data()
        storage.save(_Wrapper(results), fname)

    @classmethod
    def load(cls, fname: Any) -> SNMMPenalizedGResults:
        """Open saved results. Like any pickle, a file can run code: open only those you trust.

        Parameters
        ----------
        fname : str, path or binary file
            What `save` wrote.

        Returns
        -------
        SNMMPenalizedGResults
        """
        return cast(SNMMPenalizedGResults, storage.load(fname, _Wrapper, "penalizedg results"))


class _Wrapper(ResultsWrapper):
    """What Stargazer looks for. Saved files name this class, so it must stay importable here."""

    def save(self, fname: Any, remove_data: bool = False) -> None:
        self._results.save(fname, remove_data)

    @classmethod
    def load(cls, fname: Any) -> SNMMPenalizedGResults:
        return SNMMPenalizedGResults.load(fname)

    def __repr__(self) -> str:
        return f"<SNMMPenalizedGResults: {len(self.selected_modifiers)} modifier(s) selected>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __getstate__(self) -> dict[str, Any]:
        return {**storage.pack(estimate=self._fitted), "model": self.model}

    def __setstate__(self, state: dict[str, Any]) -> None:
        model = state.pop("model")
        self._results = SNMMPenalizedGResults(model, storage.unpack(state)["estimate"])


SNMMPenalizedGResults.register(_Wrapper)


def publish(model: Any, fitted: FittedModel) -> SNMMPenalizedGResults:
    """Give the fit's warnings, and wrap it as statsmodels does."""
    give(fitted.findings)
    return cast(SNMMPenalizedGResults, _Wrapper(SNMMPenalizedGResults(model, fitted)))
