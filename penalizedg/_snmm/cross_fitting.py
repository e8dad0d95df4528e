"""Propensities from a scikit-learn estimator that never saw the subject it predicts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.design import Design
from .._data.panel import Panel
from .._utils.checks import Array

N_FOLDS = 5  # each fit then sees 80% of the subjects, at five times the cost of one


def repeatable_clone(classifier: Any) -> Any:
    """An unfitted copy of a scikit-learn classifier, with every unset seed fixed."""
    if isinstance(classifier, type) or not (
        all(hasattr(classifier, method) for method in ("fit", "get_params"))
        and _gives_probabilities(classifier)
    ):
        raise TypeError(
            "propensity_model must be a scikit-learn classifier with fit, predict_proba and "
            f"get_params, such as LogisticRegression(); got {classifier!r}."
        )
    from sklearn.base import clone

    _refuse_fitted(classifier)
    copy = clone(classifier)
    for part in _parts(copy):
        if hasattr(part, "get_params"):
            unset = [k for k, v in part.get_params(deep=False).items() if v is None]
            if seeds := {k: 0 for k in unset if k.endswith("random_state")}:
                part.set_params(**seeds)
        elif getattr(part, "random_state", 0) is None and getattr(part, "shuffle", True):
            part.random_state = 0
    return copy


def _is_frozen(part: Any) -> bool:
    return any(base.__name__ == "FrozenEstimator" for base in type(part).__mro__)


def _parts(value: Any, frozen: bool = False) -> Iterator[Any]:
    """Every estimator and splitter in `value`, including those in a search's grid.

    Cloning shares a frozen estimator with the caller, so it is left out unless asked for.
    """
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _parts(item, frozen)
    elif _is_frozen(value):
        yield from [value] * frozen
    elif hasattr(value, "get_n_splits") and not isinstance(value, type):
        yield value
    elif hasattr(value, "get_params") and not isinstance(value, type):
        yield value
        yield from _parts(value.get_params(deep=False), frozen)


def _gives_probabilities(classifier: Any) -> bool:
    """A stack with the default final step, a logistic one, has the method only once fitted."""
    return hasattr(classifier, "predict_proba") or (
        hasattr(type(classifier), "predict_proba")
        and any(getattr(part, "final_estimator", 0) is None for part in _parts(classifier))
    )


def _refuse_fitted(classifier: Any) -> None:
    for part in _parts(classifier, frozen=True):
        cv = getattr(part, "cv", None)
        if (_is_frozen(part) and hasattr(part, "predict")) or (
            isinstance(cv, str) and cv == "prefit"
        ):
            raise ValueError(
                "propensity_model is fitted afresh without each subject that it predicts, which a "
                "FrozenEstimator or cv='prefit' prevents. Pass the estimator itself, or, if it was "
                "fitted on other data, its predictions as propensity_scores=."
            )


def _shuffled_ranks(panel: Panel) -> Array:
    """A fixed random order of the subjects that their data decide, not their labels.

    The copies of a subject in a bootstrap resample share a label, and so a rank.
    """
    _, first, which = np.unique(
        pd.factorize(panel.subjects)[0], return_index=True, return_inverse=True
    )
    start, end = panel.starts[first], panel.starts[first + 1] - 1
    keys = [
        *panel.columns[:, start],
        *panel.treatment[:, start],
        panel.outcome[end],
        panel.outcome[start],
    ]
    ranks = np.empty(len(first), dtype=int)
    ranks[np.lexsort(keys)] = np.random.default_rng(0).permutation(len(first))
    return ranks[which]


def cross_fit(panel: Panel, design: Design, classifier: Any) -> Panel:
    """Predict each subject's rows from a classifier that never saw that subject."""
    if panel.propensity is not None:  # loaded from a file, whose scores must stand
        return panel
    columns = np.array([k for k in design.propensity if design.columns[k].parts])
    if not len(columns):
        raise ValueError("propensity_model needs covariates, but the propensity formula has none.")
    features = pd.DataFrame(
        design.raw_columns(panel.columns, columns).T, columns=design.names(columns)
    )
    ranks = panel.spread(_shuffled_ranks(panel))
    folds, order = ranks % N_FOLDS, np.argsort(ranks, kind="stable")
    treated = panel.treatment[0].astype(int)
    probabilities = np.empty(panel.n_rows)
    for fold in np.unique(folds):
        held_out, training = folds == fold, order[folds[order] != fold]
        if len(np.unique(treated[training])) < 2:
            raise ValueError(
                "Too few subjects have each treatment to cross-fit propensity_model; "
                "use the logistic model instead."
            )
        model = repeatable_clone(classifier)
        weights = {}
        if np.ptp(panel.weights):
            weights[_weight_keyword(model)] = panel.weights[training]
        model.fit(features.iloc[training], treated[training], **weights)
        probabilities[held_out] = model.predict_proba(features[held_out])[:, 1]
    if not np.all((probabilities >= 0) & (probabilities <= 1)):
        raise ValueError("propensity_model gave probabilities that are not between 0 and 1.")
    if probabilities[treated == 1].min() > probabilities[treated == 0].max():
        raise ValueError(
            "propensity_model separates the treated from the untreated perfectly. Check whether a "
            "covariate is a copy or a consequence of the treatment, and leave it out with "
            "propensity=."
        )
    return replace(panel, propensity=probabilities[None])


def _weight_keyword(model: Any) -> str:
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(model, "steps"):
        name, last = model.steps[-1]
        return f"{name}__{_weight_keyword(last)}"
    if not any(has_fit_parameter(model, k) for k in ("sample_weight", "params", "fit_params")):
        raise ValueError(f"weights= needs a classifier that takes sample_weight, unlike {model!r}.")
    return "sample_weight"
