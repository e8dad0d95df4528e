"""The results class, which joins the topics of the other files, and how it is saved."""

from __future__ import annotations

from abc import ABCMeta
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

from statsmodels.base.wrapper import ResultsWrapper

from .._correlation.choose import is_stock
from .._correlation.gee_view import without_rows
from .._fitting.fitted import FittedModel
from .._fitting.repeating import concluded
from .._questions.analysis import Analysis
from .._storage import state as storage
from .._utils.errors import EstimationError
from .._utils.threads import single_threaded
from .._utils.warnings import give
from .assumptions import AssumptionResults
from .descriptions import DescriptiveResults
from .effects import EffectResults
from .individual import IndividualResults


class SNMMPenalizedGResults(
    EffectResults,
    IndividualResults,
    DescriptiveResults,
    AssumptionResults,
    metaclass=ABCMeta,
):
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

    @single_threaded()
    def refit(self) -> SNMMPenalizedGResults:
        """Fit the selected terms again without the penalty.

        Returns
        -------
        SNMMPenalizedGResults
            The dropped modifiers stay at 0, and the intervals treat the selection as before.
        """
        choices = [choice.refit() for choice in self._analysis.choices]
        return publish(self.model, concluded(self._fitted, choices))

    def remove_data(self) -> None:
        """Forget the rows. Tables, tests and predictions on new data still work.

        The model that was fitted, and its other results, keep theirs.
        """
        fitted, self.model = self._analysis.for_saving(), self.model._without_rows()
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
        results = SNMMPenalizedGResults(self.model, self._analysis.for_saving())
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
        self._results = SNMMPenalizedGResults(
            model, storage.unpack(state, model._design)["estimate"]
        )


SNMMPenalizedGResults.register(_Wrapper)


def publish(model: Any, fitted: FittedModel) -> SNMMPenalizedGResults:
    """Give the fit's warnings, and wrap it as statsmodels does."""
    give(fitted.findings)
    results = SNMMPenalizedGResults(model, fitted)
    if fitted.design.instrument is not None:  # the effect's interval needs the first stage
        with suppress(EstimationError):
            _ = results._analysis.average
    return cast(SNMMPenalizedGResults, _Wrapper(results))
