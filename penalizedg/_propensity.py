"""The probability of treatment: pooled logistic regression, or a cross-fitted classifier."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from ._common import Array, quoted
from ._linalg import gram
from ._panel import Layout, Panel, sum_chunks
from ._partitions import Partitions

N_FOLDS = 5
_MAX_STEPS = 100
_MANY_ROWS, _THINNING = 50_000, 20
# A Newton step of this squared length, in standard errors, leaves an error of about that size.
_LAST_STEP = 1e-9


def _newton_terms(chunk: Panel, columns: Array, params: Array) -> tuple[Any, ...]:
    design = chunk.columns[columns]
    sign = 2 * chunk.treated - 1
    margin = sign * (params @ design)
    small = np.exp(-np.abs(margin))
    miss = np.where(margin > 0, small, 1.0) / (1 + small)
    return (
        chunk.weights @ (np.log1p(small) - np.minimum(margin, 0)),
        design @ (chunk.weights * sign * miss),
        gram(design, chunk.weights * small / (1 + small) ** 2),
        np.count_nonzero(margin <= 0),
    )


def fit_logistic(panels: Partitions[Panel], layout: Layout, start: Array) -> Array:
    """Maximum likelihood by Newton's method, one pass over the rows a step.

    Where only some rows are separated, their probabilities go to 0 or 1 and the fit stands.
    """
    params = step = start
    best = np.inf
    for _ in range(_MAX_STEPS):
        loss, score, information, misfits = sum_chunks(
            panels, _newton_terms, layout.propensity, params
        )
        if not misfits:
            raise _separation(layout, params, "separates the treated from the untreated perfectly")
        if loss > best * (1 + 1e-12):
            step = step / 2
            params = params - step
            continue
        best, step = loss, np.linalg.solve(steady(information), score)
        params = params + step
        if step @ score < _LAST_STEP:
            return params
    raise _separation(layout, params, "did not converge, which points to separation")


def _spaced_subjects(panel: Panel) -> Panel:
    return panel.take_subjects(np.arange(0, len(panel.sizes), _THINNING))


def head_start(panels: Partitions[Panel], layout: Layout, sizes: Array) -> Array:
    """Zeros or, for many rows, the fit to a few of them, which saves half of the passes."""
    zeros = np.zeros(len(layout.propensity))
    if sizes.sum() < _MANY_ROWS or len(sizes) < 10 * _THINNING:
        return zeros
    try:
        start = fit_logistic(panels.map(_spaced_subjects).persist(), layout, zeros)
    except ValueError:
        return zeros
    # A rare column can separate the few, and Newton does not come back from that far out.
    return start if np.abs(start).max() < 5 else zeros


def steady(information: Array) -> Array:
    """Keep an information matrix invertible when separated rows have emptied a direction."""
    return information + np.diag(1e-14 * np.diag(information) + 1e-300)


def _separation(layout: Layout, params: Array, problem: str) -> ValueError:
    order = np.argsort(-np.abs(params))
    names = [name for name in layout.names(layout.propensity[order]) if name != "Intercept"]
    return ValueError(
        f"The propensity model {problem}, most strongly through {quoted(names[:3])}. Without "
        "overlap there is nothing to compare: check whether one of these is a copy or a "
        "consequence of the treatment, and leave it out with propensity=."
    )


def with_logistic(panel: Panel, columns: Array, params: Array) -> Panel:
    slopes = np.zeros(len(panel.columns))
    slopes[columns] = params
    return replace(panel, probabilities=expit(slopes @ panel.columns))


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
        panel.treated[start],
        panel.outcome[end],
        panel.outcome[start],
    ]
    ranks = np.empty(len(first), dtype=int)
    ranks[np.lexsort(keys)] = np.random.default_rng(0).permutation(len(first))
    return ranks[which]


def cross_fit(panel: Panel, features: pd.DataFrame, classifier: Any) -> Panel:
    """Predict each subject's rows from a classifier that never saw that subject."""
    ranks = panel.spread(_shuffled_ranks(panel))
    folds, order = ranks % N_FOLDS, np.argsort(ranks, kind="stable")
    treated = panel.treated.astype(int)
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
    return replace(panel, probabilities=probabilities)


def _weight_keyword(model: Any) -> str:
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(model, "steps"):
        name, last = model.steps[-1]
        return f"{name}__{_weight_keyword(last)}"
    if not (has_fit_parameter(model, "sample_weight") or has_fit_parameter(model, "params")):
        raise ValueError(f"weights= needs a classifier that takes sample_weight, unlike {model!r}.")
    return "sample_weight"
