"""The results class."""

from __future__ import annotations

from abc import ABCMeta
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from .._correlation.choose import is_stock
from .._correlation.gee_view import without_rows
from .._data.lags import read_max_gap
from .._inference.delayed import estimate_delays
from .._inference.estimate import Estimate
from .._inference.feedback import FeedbackTest
from .._inference.fitting import choice_of, conclude
from .._utils.checks import check_count
from .._utils.replicate import replicate
from .._utils.threads import single_threaded
from .._utils.warnings import give
from . import bootstrap, checks, storage
from .delayed import DelayedEffects
from .labels import Labels
from .manuscript import ManuscriptResults
from .summary import summarize
from .tables import Report


class SNMMPenalizedGResults(ManuscriptResults, metaclass=ABCMeta):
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
        if adjusted or not self._estimate.design.from_format_1:
            self._complete()
        shown = (treatment_free, propensity, path)
        return summarize(self._estimate, alpha, title, adjusted, *shown, Labels(labels))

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
        choice = choice_of(self._problem, self._estimate)
        return publish(self.model, conclude(choice.refit()))

    @single_threaded()
    def _adjusted(self, method: str, alpha: float, rng: Any, main: bool) -> pd.DataFrame:
        return checks.post_selection(self._problem, self._estimate, method, alpha, rng, main)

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
        return table[["coef", "std_err", "lower", "upper", "pvalue"]]

    def bootstrap(
        self,
        n_boot: int = 1000,
        *,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> bootstrap.BootstrapResults:
        """Resample the subjects and repeat everything, from the propensity to the selection.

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
        design, max_gap = self._estimate.design, read_max_gap(max_gap)
        if design.from_format_1 and design.n_missing + design.n_unweighted:
            raise ValueError(
                "These results were saved without a record of where rows were dropped, which a "
                "lag must not skip over. Fit the model again."
            )
        delayed = DelayedEffects(estimate_delays(self._estimate, self._full, int(lags), max_gap))
        give(delayed._findings)
        return delayed

    def remove_data(self) -> None:
        """Forget the rows. Tables, tests and predictions on new data still work.

        The model that was fitted, and its other results, keep theirs.
        """
        self._complete()
        self.__dict__.pop("_full", None)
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
        self._complete()
        results = SNMMPenalizedGResults(self.model, self._estimate)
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
        return {**storage.pack(estimate=self._estimate), "model": self.model}

    def __setstate__(self, state: dict[str, Any]) -> None:
        model = state.pop("model")
        self._results = SNMMPenalizedGResults(model, storage.unpack(state)["estimate"])


SNMMPenalizedGResults.register(_Wrapper)


def publish(model: Any, estimate: Estimate) -> SNMMPenalizedGResults:
    """Give the fit's warnings, and wrap it as statsmodels does."""
    give(estimate.findings)
    return cast(SNMMPenalizedGResults, _Wrapper(SNMMPenalizedGResults(model, estimate)))
