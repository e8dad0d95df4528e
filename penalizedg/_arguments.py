"""Check the arguments of the constructors and of ``fit``."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ._correlation.choose import is_stock, read_struct
from ._data.design import Design
from ._data.reading.rows import check_exposure
from ._inference.sandwich import COV_TYPES
from ._selection.penalties import read_penalty
from ._selection.problem import FitOptions, ModelOptions
from ._selection.select import CRITERIA
from ._snmm.cross_fitting import repeatable_clone
from ._snmm.equation import LINKS
from ._utils.checks import Array, check_between, check_choice, check_count, quoted


def read_model_options(
    cov_struct: Any, weighting: str | None, propensity: Any, scores: Any, classifier: Any
) -> ModelOptions:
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
    return ModelOptions(
        read_struct(cov_struct), weighting, scores is not None, classifier, propensity is not None
    )


def check_link(link: Any, exposure: Any, unknown: dict[str, Any]) -> None:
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
        check_exposure(link)


def check_for_dask(struct: Any, **unsupported: Any) -> None:
    given = [name for name, value in unsupported.items() if value is not None]
    if not is_stock(struct):
        given.append(f"the cov_struct {type(struct).__name__}")
    if given:
        raise ValueError(
            f"A Dask DataFrame does not support {' or '.join(given)}. Do without, or bring the "
            "data into memory with data.compute()."
        )


def read_fit_options(
    design: Design,
    pen_wt: Any,
    penalty: Any,
    criterion: str,
    cov_type: str,
    standardize: bool,
    unpenalized: Iterable[str],
    n_pen_wt: int,
    maxiter: int,
    tol: float,
) -> FitOptions:
    check_choice("criterion", criterion, CRITERIA)
    check_choice("cov_type", cov_type, COV_TYPES)
    check_count("n_pen_wt", n_pen_wt, 2)
    check_count("maxiter", maxiter)
    check_between("tol", tol, 0, 1)
    if not isinstance(standardize, bool | np.bool_):
        raise TypeError(f"standardize must be True or False; got {standardize!r}.")
    return FitOptions(
        pen_wt=None if pen_wt is None else _read_pen_wt(pen_wt),
        penalty=copy.deepcopy(read_penalty(penalty)),
        criterion=criterion,
        cov_type=cov_type,
        standardize=bool(standardize),
        unpenalized=_find_modifiers(design, unpenalized),
        n_pen_wt=int(n_pen_wt),
        maxiter=int(maxiter),
        tol=float(tol),
    )


def read_adaptive_options(
    design: Design, error_rate: float, unpenalized: Iterable[str], cov_type: str, flexible: bool
) -> FitOptions:
    check_between("error_rate", error_rate, 0, 1)
    if not isinstance(flexible, bool | np.bool_):
        raise TypeError(f"flexible must be True or False; got {flexible!r}.")
    # With no penalty to tune, only fit()'s stopping rule matters here.
    options = read_fit_options(
        design, 0, "scad", "dric", cov_type, True, unpenalized, 2, 2000, 1e-6
    )
    return replace(
        options,
        criterion="adaptive",
        error_rate=float(error_rate),
        flexible=bool(flexible),
        corrected=True,
    )


def _read_pen_wt(pen_wt: Any) -> Array:
    values = np.atleast_1d(pen_wt)
    is_numeric = values.dtype.kind in "iuf" and values.ndim == 1 and len(values)
    if not is_numeric or not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError(
            f"pen_wt must be None, a finite number of 0 or more, or a list of them; got {pen_wt!r}."
        )
    return np.unique(values.astype(float))[::-1]


def _find_modifiers(design: Design, names: Iterable[str]) -> tuple[int, ...]:
    """The blip's columns that go by these names. A categorical term stands for all its levels."""
    found: set[int] = set()
    first = len(design.treatment_columns)
    for name in [names] if isinstance(names, str) else names:
        matches = [k for k, c in enumerate(design.blip) if k >= first and name in design.aliases(c)]
        if not matches:
            raise ValueError(
                f"unpenalized names {name!r}, which is not a modifier in the formula. "
                f"The modifiers are {quoted(design.names(design.blip[first:]), 20)}."
            )
        found.update(matches)
    return tuple(sorted(found))
