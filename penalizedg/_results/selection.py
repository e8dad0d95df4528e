"""The results' account of what was selected, and of how sure that is."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._methods.evidence import ModificationTest
from .._output.plots.selection import path
from .._questions.coefficients.post_selection import post_selection
from .._questions.coefficients.resampling import resampling_task
from .._utils.checks import check_count
from .._utils.replicate import replicate
from .._utils.threads import single_threaded
from .bootstrap import BootstrapResults, gather
from .core import CoreResults


class SelectionResults(CoreResults):
    """Which terms were chosen, on what evidence, and how stably."""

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

        The test does not depend on the selection, and holds its level with many candidates. After
        ``fit_adaptive`` it finds many faint modifiers as well as one clear one. If it rejects and
        nothing is selected, see `individual_effects`.

        Returns
        -------
        ModificationTest
            With `statistic` and `pvalue`.
        """
        if (test := self._analysis.modification_test()) is None:
            raise ValueError("The model has no candidate modifier, so there is nothing to test.")
        return test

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
        return path(self._fitted, self._labels(labels), ax)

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
    ) -> BootstrapResults:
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
        return gather(self._fitted, draws, failures)
