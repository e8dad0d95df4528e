"""Propensities from a scikit-learn estimator that never saw the subject it predicts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.design import Design
from .._data.panel import Panel
from .._utils.checks import Array
from .._utils.errors import EstimationError
from .learners import feature_names, fit_weighted
from .treatment import with_reference

N_FOLDS = 5  # each fit then sees 80% of the subjects, at five times the cost of one


def repeatable_clone(classifier: Any) -> Any:
    """An unfitted copy of a scikit-learn estimator, with every unset seed fixed."""
    has_methods = hasattr(classifier, "fit") and hasattr(classifier, "get_params")
    if isinstance(classifier, type) or not has_methods:
        raise _unsuited(classifier, "binary")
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


def _unsuited(estimator: Any, kind: str) -> TypeError:
    if kind == "dose":
        wanted = "regressor for a dose, such as LinearRegression()"
    else:
        wanted = "classifier with fit, predict_proba and get_params, such as LogisticRegression()"
    return TypeError(f"propensity_model must be a scikit-learn {wanted}; got {estimator!r}.")


def check_estimator(estimator: Any, kind: str) -> None:
    """Arms need probabilities, and a dose its expected value."""
    from sklearn.base import is_classifier

    if kind == "dose":
        is_suited = hasattr(estimator, "predict") and not is_classifier(estimator)
    else:
        is_suited = _gives_probabilities(estimator)
    if not is_suited:
        raise _unsuited(estimator, kind)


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
        if frozen:
            yield value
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
        is_prefit = isinstance(cv := getattr(part, "cv", None), str) and cv == "prefit"
        if is_prefit or (_is_frozen(part) and hasattr(part, "predict")):
            raise ValueError(
                "propensity_model is fitted afresh without each subject that it predicts, which a "
                "FrozenEstimator or cv='prefit' prevents. Pass the estimator itself, or, if it was "
                "fitted on other data, its predictions as propensity_scores=."
            )


def _shuffled_ranks(panel: Panel) -> Array:
    """A fixed random order of the subjects that their data decide, not their labels.

    The copies of a subject in a bootstrap resample share a label, and so a rank.
    """
    which = pd.factorize(panel.subjects)[0]
    first = np.unique(which, return_index=True)[1]
    start, end = panel.starts[first], panel.starts[first + 1] - 1
    outcomes = panel.outcome[end], panel.outcome[start]
    keys = [*panel.columns[:, start], *panel.treatment[:, start], *outcomes]
    ranks = np.empty(len(first), dtype=int)
    ranks[np.lexsort(keys)] = np.random.default_rng(0).permutation(len(first))
    return ranks[which]


def cross_fit(panel: Panel, design: Design, classifier: Any) -> Panel:
    """Predict each subject's rows from an estimator that never saw that subject, or its cluster."""
    if panel.propensity is not None:  # loaded from a file, whose scores must stand
        return panel
    columns = np.array([k for k in design.propensity if design.columns[k].parts])
    if not len(columns):
        raise ValueError("propensity_model needs covariates, but the propensity formula has none.")
    values, errors = design.raw_columns(panel.columns, columns).T, []
    for names in feature_names(design.names(columns), _parts(classifier)):
        try:
            expected = _held_out(panel, design, classifier, pd.DataFrame(values, columns=names))
            break
        except Exception as error:  # each library refuses a name with a class of its own
            errors.append(error)
    else:
        if isinstance(errors[0], ValueError):  # how scikit-learn refuses rows, as of a small fold
            raise EstimationError(*errors[0].args) from errors[0]
        raise errors[0]
    if design.treatment.kind != "dose":
        _check_probabilities(panel.treatment, expected)
    elif not np.isfinite(expected).all():
        raise EstimationError("propensity_model gave expected doses that are not finite.")
    return replace(panel, propensity=expected)


def _held_out(panel: Panel, design: Design, classifier: Any, features: pd.DataFrame) -> Array:
    ranks = panel.units.spread(_shuffled_ranks(panel.units))
    folds, order = ranks % N_FOLDS, np.argsort(ranks, kind="stable")
    is_dose, arms = design.treatment.kind == "dose", with_reference(panel.treatment).argmax(axis=0)
    units = np.array([[column.unit] for column in design.treatment_columns])
    expected = np.empty(panel.treatment.shape)

    def fitted(target: Array, rows: Array) -> Any:
        model = repeatable_clone(classifier)
        if np.ptp(panel.weights):
            fit_weighted(model, features.iloc[rows], target[rows], panel.weights[rows])
        else:
            model.fit(features.iloc[rows], target[rows])
        return model

    for fold in np.unique(folds):
        held_out, training = folds == fold, order[folds[order] != fold]
        if is_dose:  # each of a curve's columns has its own expected value
            models = (fitted(dose, training) for dose in panel.treatment * units)
            expected[:, held_out] = [model.predict(features[held_out]) for model in models] / units
        elif len(np.unique(arms[training])) > len(panel.treatment):
            expected[:, held_out] = fitted(arms, training).predict_proba(features[held_out]).T[1:]
        else:
            units_name = "subjects" if panel.clusters is None else "clusters"
            raise EstimationError(
                f"Too few {units_name} have each treatment to cross-fit propensity_model; "
                "use the logistic model instead."
            )
    return expected


def _check_probabilities(treatment: Array, probabilities: Array) -> None:
    if not np.all((probabilities >= 0) & (probabilities <= 1)):
        raise EstimationError("propensity_model gave probabilities that are not between 0 and 1.")
    pairs = zip(treatment == 1, probabilities, strict=True)
    if any(chance[given].min() > chance[~given].max() for given, chance in pairs):
        raise EstimationError(
            "propensity_model separates the treated from the untreated perfectly. Check whether a "
            "covariate is a copy or a consequence of the treatment, and leave it out with "
            "propensity=."
        )
