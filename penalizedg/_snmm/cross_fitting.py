"""Propensities from a scikit-learn estimator that never saw the subject it predicts."""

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
    if isinstance(classifier, type) or not all(
        hasattr(classifier, method) for method in ("fit", "predict_proba", "get_params")
    ):
        raise TypeError(
            "propensity_model must be a scikit-learn classifier with fit, predict_proba and "
            f"get_params, such as LogisticRegression(); got {classifier!r}."
        )
    from sklearn.base import clone

    copy = clone(classifier)
    settings = copy.get_params().items()
    return copy.set_params(
        **{k: 0 for k, v in settings if k.endswith("random_state") and v is None}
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
    if not (has_fit_parameter(model, "sample_weight") or has_fit_parameter(model, "params")):
        raise ValueError(f"weights= needs a classifier that takes sample_weight, unlike {model!r}.")
    return "sample_weight"
