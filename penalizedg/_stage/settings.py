"""A model's choices that are not about columns, and the checks of its constructors' arguments."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from statsmodels.genmod.cov_struct import Independence

from .._attendance.endings import OUTCOME_TYPES
from .._correlation.choose import is_stock, read_struct
from .._data.links import LINKS
from .._data.reading.rows import Request, check_exposure
from .._snmm.cross_fitting import repeatable_clone
from .._utils.checks import check_choice, quoted


@dataclass(frozen=True, eq=False)
class Settings:
    """`struct` is never changed, and `given_terms` says that the caller wrote the propensity's.

    A `weighting` of None leaves the choice to each method, which may take "independence".
    Unless the caller has `given_struct`, the adaptive fit may choose the structure.
    """

    struct: Any
    weighting: str | None
    known_scores: bool
    classifier: Any
    given_terms: bool = False
    given_struct: bool = True


def independent(settings: Settings) -> Settings:
    return replace(settings, struct=Independence())


def read_arguments(given: Mapping[str, Any]) -> tuple[Request, Settings]:
    """Sort a constructor's arguments, by name, into those about the data and those about fits."""
    _check_link(given["link"], given["exposure"])
    asked = {each.name: given[each.name] for each in fields(Request) if each.name in given}
    if given["outcome_type"] is not None:
        check_choice("outcome_type", given["outcome_type"], OUTCOME_TYPES)
    if not isinstance(dropout := given["dropout"], str | None):
        if not isinstance(dropout, bool | np.bool_):
            raise TypeError(
                "dropout must be True, or the terms that predict staying, such as 'y + age'. Who "
                f"left is read from the visits, and from no column; got {type(dropout).__name__}."
            )
        asked["dropout"] = bool(dropout)
    return Request(**asked, has_learner=given["propensity_model"] is not None), _settings(given)


def _settings(given: Mapping[str, Any]) -> Settings:
    weighting, propensity = given["weighting"], given["propensity"]
    scores, classifier = given["propensity_scores"], given["propensity_model"]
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
    struct = read_struct(given["cov_struct"])
    return Settings(
        struct,
        weighting,
        known_scores=scores is not None,
        classifier=classifier,
        given_terms=propensity is not None,
        given_struct=given["cov_struct"] is not None,
    )


def refuse_keywords(unknown: Mapping[str, Any]) -> None:
    if "family" in unknown:
        raise TypeError(
            "There is no family: G-estimation models the effect on the mean and assumes no "
            "distribution. For risk or rate ratios of a binary or count outcome, pass link='log'; "
            "for differences, keep link='identity'."
        )
    if unknown:
        raise TypeError(f"SNMMPenalizedG got an unexpected keyword argument {quoted(unknown)}.")


def _check_link(link: Any, exposure: Any) -> None:
    if str(link if isinstance(link, str) else type(link).__name__).lower() in ("logit", "probit"):
        raise ValueError(
            "There is no logit or probit link: an effect on that scale has no doubly robust "
            "G-estimator. Pass link='log' for risk ratios, or link='identity' for risk differences."
        )
    check_choice("link", link, tuple(LINKS))
    if exposure is not None:
        check_exposure(LINKS[link].is_ratio)


def check_for_dask(struct: Any, **unsupported: Any) -> None:
    given = [name for name, value in unsupported.items() if value is not None]
    if not is_stock(struct):
        given.append(f"the cov_struct {type(struct).__name__}")
    if given:
        raise ValueError(
            f"A Dask DataFrame does not support {' or '.join(given)}. Do without, or bring the "
            "data into memory with data.compute()."
        )
