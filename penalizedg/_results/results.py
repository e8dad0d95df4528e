"""The results class."""

from __future__ import annotations

import os
import pickle
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from .._correlation.base import WorkingCorrelation
from .._correlation.choose import is_stock
from .._correlation.gee_view import without_rows
from .._inference import effects
from .._inference.estimate import Estimate
from .._inference.feedback import FeedbackTest
from .._inference.fitting import conclude
from .._selection.select import without_penalty
from .._utils import warnings as _warnings
from .._utils.checks import check_choice, check_count
from .._utils.replicate import replicate
from .._utils.threads import single_threaded
from . import bootstrap, checks, plots, storage
from .core import CoreResults
from .summary import summarize
from .tables import Report


class SNMMPenalizedGResults(CoreResults):
    """The results of `SNMMPenalizedG.fit`.

    Attributes
    ----------
    params : Series
        The treatment-free coefficients, then the blip's: ``a``, ``a:l1`` and so on.
    pen_wt, dric : float
        The chosen penalty weight and its DRIC. The weight is 0 after `refit` or "stepwise".
    scale : float
        The residual variance.
    converged : bool
        Whether the chosen fit converged. A fit that did not is never chosen.
    nobs, n_subjects : int
        The rows and the subjects used.
    cov_type : str
        The type of `bse`.
    """

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        post_selection: str | bool = False,
        treatment_free: bool = False,
        propensity: bool = False,
        path: bool = True,
    ) -> Report:
        """Summarize the fit.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage of the intervals.
        title : str, optional
            Replaces the default title.
        post_selection : {"simultaneous", "one_step"} or bool, default False
            Show the table of `post_selection` in place of the naive one. True is "simultaneous".
        treatment_free, propensity : bool, default False
            Add that model's coefficients.
        path : bool, default True
            Show the models along the penalty path.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_csv`` and ``as_latex`` (which needs booktabs).
        """
        method = "simultaneous" if post_selection is True else post_selection or None
        adjusted = None if method is None else (method, self._adjusted(method, alpha, None))
        return summarize(self._estimate, alpha, title, adjusted, treatment_free, propensity, path)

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
        table, estimate = self._estimate.table(alpha), self._estimate
        places = np.arange(len(table))
        table["part"] = np.where(
            np.isin(places, estimate.coefficients.blip), "blip", "treatment_free"
        )
        table["selected"] = np.isin(places, estimate.selection.kept)
        return table.rename_axis("term")

    @single_threaded()
    def refit(self) -> SNMMPenalizedGResults:
        """Fit the selected terms again without the penalty.

        Returns
        -------
        SNMMPenalizedGResults
            The dropped modifiers stay at 0, and the intervals still ignore the selection.
        """
        problem, estimate = self._problem, self._estimate

        def job(working: WorkingCorrelation) -> Estimate:
            selection = without_penalty(working, estimate.selection, estimate.options)
            return conclude(problem, working, selection, estimate.options, refitted=True)

        return publish(self.model, problem.run(job, estimate.held))

    @single_threaded()
    def _adjusted(self, method: str, alpha: float, rng: Any) -> pd.DataFrame:
        return checks.post_selection(self._problem, self._estimate, method, alpha, rng)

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
        return self._adjusted(method, alpha, rng)[["coef", "std_err", "lower", "upper", "pvalue"]]

    def bootstrap(
        self,
        n_boot: int = 1000,
        *,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> bootstrap.BootstrapResults:
        """Resample the subjects and repeat everything, the propensity and the tuning included.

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
        task = bootstrap.resampling_task(self._problem, self._estimate)
        return bootstrap.gather(
            self._estimate, *replicate(task, n_boot, "resamples", rng, n_jobs, progress)
        )

    @single_threaded()
    def feedback_test(self) -> FeedbackTest:
        """Test whether the "gee" and "sequential" weightings estimate the same blip.

        Both are fitted without a penalty on the selected terms.

        Returns
        -------
        FeedbackTest
        """
        return checks.feedback_test(self._problem, self._estimate)

    def get_effect(
        self, data: Any = None, *, average: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The effect of treatment, with intervals that ignore the selection.

        Parameters
        ----------
        data : DataFrame or dict, optional
            Rows or profiles, such as ``{"cancer": [0, 1]}``. Only the selected modifiers are
            needed. By default, the fitted rows.
        average : {"all", "treated"}, optional
            Return the mean effect over those rows. Without `data` its standard error includes
            the sampling of the subjects' modifiers; the rows of `data` are taken as fixed, and
            are not weighted. Incomplete rows are left out.
        alpha : float, default 0.05
            One less the coverage.

        Returns
        -------
        DataFrame
            `effect`, `std_err`, `lower`, `upper` and `pvalue`.
        """
        if average is not None:
            check_choice("average", average, effects.AVERAGES)
        blip = effects.Blip(self._estimate, alpha)
        if data is not None:
            return effects.new_effects(self._estimate, blip, data, average)
        if average is None:
            return self._collect(effects.row_effects, blip)
        return effects.average_effect(self._problem, self._estimate, blip, average)

    def balance(self) -> pd.DataFrame:
        """Standardised mean differences, treated less untreated, for every covariate.

        Returns
        -------
        DataFrame
            `before` and `after` overlap weighting, both in units of the unweighted pooled
            standard deviation. A logistic propensity balances its own terms exactly.
        """
        return effects.balance(self._problem.products)

    def plot_path(self, ax: Any = None) -> Any:
        """Plot the modifiers' coefficients and the criterion along the penalty path.

        Parameters
        ----------
        ax : Axes or pair of Axes, optional
            Where to draw. A single Axes is split in two.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.path(self._estimate, ax)

    def plot_effects(
        self, modifier: str | None = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Plot the selected terms with naive and simultaneous intervals, or one modifier's effect.

        Parameters
        ----------
        modifier : str, optional
            Plot the effect along this variable, with the other modifiers at their means.
        alpha : float, default 0.05
            One less the coverage.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if modifier is not None:
            curve = effects.effect_along(self._estimate, modifier, alpha)
            return plots.effect_curve(self._estimate, curve, alpha, ax)
        return plots.forest(self._estimate, self.post_selection(alpha=alpha), alpha, ax)

    def plot_overlap(self, ax: Any = None) -> Any:
        """Plot the propensities of the treated and the untreated rows.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        edges = np.linspace(0, 1, 41)
        return plots.overlap(
            self._estimate, edges, effects.propensity_counts(self._problem.products, edges), ax
        )

    def remove_data(self) -> None:
        """Forget the rows. Tables, tests and predictions on new data still work.

        The model that was fitted, and its other results, keep theirs.
        """
        self.model, estimate = self.model._without_rows(), self._estimate
        struct = estimate.struct
        if not is_stock(struct):
            struct = without_rows(struct, estimate.n_subjects)
        self._estimate = replace(estimate, design=self.model._design, struct=struct)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results in a form that every later version opens.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write.
        remove_data : bool, default False
            Leave the rows out of the file. These results keep them.
        """
        results = SNMMPenalizedGResults(self.model, self._estimate)
        if remove_data:
            results.remove_data()
        # Pickled first, so that a failure leaves an existing file as it was.
        contents = pickle.dumps(_Wrapper(results), protocol=4)
        if isinstance(fname, str | os.PathLike):
            Path(fname).write_bytes(contents)
        else:
            fname.write(contents)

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
        is_path = isinstance(fname, str | os.PathLike)
        results = pickle.loads(Path(fname).read_bytes()) if is_path else pickle.load(fname)
        if not isinstance(results, _Wrapper):
            raise TypeError(f"The file holds a {type(results).__name__}, not penalizedg results.")
        return cast(SNMMPenalizedGResults, results)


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
        return {**storage.pack(estimate=self._estimate), "model": self.model}

    def __setstate__(self, state: dict[str, Any]) -> None:
        model = state.pop("model")
        self._results = SNMMPenalizedGResults(model, storage.unpack(state)["estimate"])


def publish(model: Any, estimate: Estimate) -> SNMMPenalizedGResults:
    """Give the fit's warnings, and wrap it as statsmodels does."""
    for category, message in estimate.findings:
        _warnings.warn(message, getattr(_warnings, category))
    return cast(SNMMPenalizedGResults, _Wrapper(SNMMPenalizedGResults(model, estimate)))
