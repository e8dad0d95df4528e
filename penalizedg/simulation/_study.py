"""Run a simulation study and score it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._utils.checks import Array, check_between, check_count
from .._utils.replicate import attempt, replicate
from .._utils.warnings import PenalizedGWarning
from ._sample import Sample


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The replications of a simulation study. Every figure is over those that were fitted.

    Attributes
    ----------
    truth : Series
        The true blip coefficients.
    params, bse : DataFrame
        One row per fitted replication. A dropped term has 0 and NaN.
    failures : dict
        Why each other replication failed, by its number.
    n_warned : int
        How many fits gave one of this package's warnings.
    """

    truth: pd.Series
    params: pd.DataFrame
    bse: pd.DataFrame
    failures: dict[int, str]
    n_warned: int

    @property
    def n_failed(self) -> int:
        """How many replications could not be fitted."""
        return len(self.failures)

    def selection(self) -> pd.DataFrame:
        """Score the selection of modifiers.

        Returns
        -------
        DataFrame
            A `value` and its Monte Carlo error `mc_error` for FN (the percentage of fits that
            missed a true modifier), FP (that kept a false one), EXACT (that did neither) and
            AFP (the mean number of false ones).
        """
        # A modifier counts once, however many arms it has a coefficient for.
        names = pd.Series({k: k.partition(":")[2] for k in self.truth.index[1:] if ":" in k})
        kept = (self.params[names.index] != 0).T.groupby(names).any().T
        true = (self.truth[names.index] != 0).groupby(names).any()
        missed, false = (~kept & true).any(axis=1), (kept & ~true).sum(axis=1)
        scores = {
            "FN": 100 * missed,
            "FP": 100 * (false > 0),
            "EXACT": 100 * (~missed & (false == 0)),
            "AFP": false,
        }
        by_fit = pd.DataFrame(scores)
        return pd.DataFrame({"value": by_fit.mean(), "mc_error": by_fit.sem()})

    def estimation(self, alpha: float = 0.05) -> pd.DataFrame:
        """Score the estimate of each blip term.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the nominal coverage.

        Returns
        -------
        DataFrame
            `truth`; `selected` (%); `bias`, `empirical_se` and `rmse`, with a dropped term as
            0; and, over the fits that kept the term, `sandwich_se` (the root mean variance) and
            `coverage` (%). A column ending in ``_mc`` is a Monte Carlo error.
        """
        check_between("alpha", alpha, 0, 1)
        errors, kept = self.params - self.truth, self.params != 0
        covered = (100.0 * (errors.abs() <= -ndtri(alpha / 2) * self.bse)).where(kept)
        table = {"truth": self.truth}
        for name, values in {"selected": 100.0 * kept, "bias": errors, "coverage": covered}.items():
            table[name], table[f"{name}_mc"] = values.mean(), values.sem()
        squares = {
            "empirical_se": (errors - errors.mean()) ** 2 * len(errors) / max(len(errors) - 1, 1),
            "sandwich_se": self.bse**2,
            "rmse": errors**2,
        }
        for name, values in squares.items():
            root = values.mean() ** 0.5
            table[name], table[f"{name}_mc"] = root, values.sem() / (2 * root)
        return pd.DataFrame(table)

    def __repr__(self) -> str:
        counts = f"{len(self.params)} fitted, {self.n_failed} failed, {self.n_warned} warned"
        return f"Study: {counts}\n{self.selection().round(2)}"


def _default_fit(sample: Sample) -> Any:
    return sample.model().fit()


def _replication(
    generate: Callable[..., Sample], fit: Callable[[Sample], Any], rng: np.random.Generator
) -> tuple[pd.Series, Array, Array, bool]:
    sample = generate(rng=rng)
    if not isinstance(sample, Sample):
        raise TypeError(f"generate must return a Sample; got {type(sample).__name__}.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PenalizedGWarning)
        # `fit` is the caller's own, so its failures have no one class. Each is reported.
        results = attempt((ValueError, RuntimeError, ArithmeticError), fit, sample)
    if not hasattr(results, "params") or not hasattr(results, "bse"):
        raise TypeError(
            f"fit must return results with params and bse; got {type(results).__name__}."
        )
    terms = sample.truth.index
    unknown = getattr(results, "blip_params", sample.truth).index.difference(terms)
    if len(unknown) or terms[0] not in results.params.index:
        raise ValueError(
            f"The fit's blip terms must be among the sample's truth and include {terms[0]!r}; "
            f"the truth lacks {list(unknown)}."
        )
    params, bse = results.params.reindex(terms, fill_value=0.0), results.bse.reindex(terms)
    warned = any(issubclass(each.category, PenalizedGWarning) for each in caught)
    return sample.truth, params.to_numpy(), bse.to_numpy(), warned


def run_study(
    generate: Callable[..., Sample],
    fit: Callable[[Sample], Any] | None = None,
    n_reps: int = 500,
    *,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Study:
    """Simulate and fit many times, as for a power analysis.

    Parameters
    ----------
    generate : callable
        Takes ``rng=`` and returns a `Sample`, such as ``partial(standard, 100, setting=2)``.
    fit : callable, optional
        Takes a sample and returns results with labelled `params` and `bse`. By default,
        ``sample.model().fit()``.
    n_reps : int, default 500
        The number of replications.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same samples for any `fit` and any `n_jobs`.
    n_jobs : int, optional
        The number of joblib workers.
    progress : bool, default False
        Show a progress bar.

    Returns
    -------
    Study

    Warns
    -----
    FailedFitWarning
        If some fits failed. If all did, that is a RuntimeError.

    Examples
    --------
    >>> from functools import partial
    >>> from penalizedg.simulation import run_study, standard
    >>> study = run_study(
    ...     partial(standard, 300, blip={"l2": 0.5}),
    ...     lambda sample: sample.model(cov_struct="exchangeable").fit(criterion="wald"),
    ...     n_reps=20,
    ...     rng=0,
    ... )
    >>> power = study.estimation().loc["a:l2", "selected"]
    """
    check_count("n_reps", n_reps, 2)
    for name, function in (("generate", generate), ("fit", _default_fit if fit is None else fit)):
        if not callable(function):
            raise TypeError(f"{name} must be a function; got {type(function).__name__}.")
    task = partial(_replication, generate, fit or _default_fit)
    outcomes, failures = replicate(task, n_reps, "replications", rng, n_jobs, progress)
    truths, params, bse, warned = zip(*outcomes.values(), strict=True)
    truth = truths[0]
    if not all(truth.equals(other) for other in truths):
        raise ValueError("generate must give the same truth in every replication.")
    tables = [pd.DataFrame(np.array(rows), list(outcomes), truth.index) for rows in (params, bse)]
    return Study(truth, tables[0], tables[1], failures, sum(warned))
