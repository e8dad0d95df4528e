"""A model's choices that are not about columns, and the checks of its constructors' arguments."""

from dataclasses import dataclass
from typing import Any

from .._correlation.choose import is_stock, read_struct
from .._data.links import LINKS, Link
from .._data.reading.rows import check_exposure
from .._snmm.cross_fitting import repeatable_clone
from .._utils.checks import check_choice, quoted


@dataclass(frozen=True, eq=False)
class Settings:
    """`struct` is never changed, and `given_terms` says that the caller wrote the propensity's.

    A `weighting` of None leaves the choice to each method, which may take "independence".
    """

    struct: Any
    weighting: str | None
    known_scores: bool
    classifier: Any
    given_terms: bool = False


def read_settings(
    cov_struct: Any, weighting: str | None, propensity: Any, scores: Any, classifier: Any
) -> Settings:
    if weighting is not None:
        check_choice("weighting", weighting, ("gee", "sequential"))
    # A classifier takes its covariates from `propensity`, so those two go together.
    for name, other in (("propensity", propensity), ("propensity_model", classifier)):
        if scores is not None and other is not None:
            raise ValueError(
                f"Pass either propensity_scores or {name}, not both: known probabilities leave "
                "no propensity to model."
            )
    classifier = None if classifier is None else repeatable_clone(classifier)
    return Settings(
        read_struct(cov_struct), weighting, scores is not None, classifier, propensity is not None
    )


def read_link(link: Any, exposure: Any, unknown: dict[str, Any]) -> Link:
    """`unknown` has the keywords that the constructors do not take."""
    if "family" in unknown:
        raise TypeError(
            "There is no family: G-estimation models the effect on the mean and assumes no "
            "distribution. For risk or rate ratios of a binary or count outcome, pass link='log'; "
            "for differences, keep link='identity'."
        )
    if unknown:
        raise TypeError(f"SNMMPenalizedG got an unexpected keyword argument {quoted(unknown)}.")
    if str(link if isinstance(link, str) else type(link).__name__).lower() in ("logit", "probit"):
        raise ValueError(
            "There is no logit or probit link: an effect on that scale has no doubly robust "
            "G-estimator. Pass link='log' for risk ratios, or link='identity' for risk differences."
        )
    check_choice("link", link, tuple(LINKS))
    if exposure is not None:
        check_exposure(LINKS[link].is_ratio)
    return LINKS[link]


def check_for_dask(struct: Any, **unsupported: Any) -> None:
    given = [name for name, value in unsupported.items() if value is not None]
    if not is_stock(struct):
        given.append(f"the cov_struct {type(struct).__name__}")
    if given:
        raise ValueError(
            f"A Dask DataFrame does not support {' or '.join(given)}. Do without, or bring the "
            "data into memory with data.compute()."
        )
