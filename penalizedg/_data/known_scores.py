"""Propensities that the caller knows: a column, or one for each arm or dose term."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils.checks import Array, python_value, quoted
from .design import Design
from .reading import frames

_ROUNDED = 0.02  # probabilities printed to two decimals can miss a total of 1 by this much


class Position(int):
    """The label of a column that has none, which must not be taken for an arm's number."""


def score_sources(frame: pd.DataFrame, scores: Any) -> dict[Any, Any]:
    """Each column's source, under its label or its position."""
    if scores is None or isinstance(scores, Mapping):
        return dict(scores or {})
    if frames.library_of(scores) == "polars" and hasattr(scores, "columns"):
        return {name: scores[name] for name in scores.columns}
    if isinstance(scores, pd.DataFrame):
        return dict(scores.items())
    if np.ndim(scores) == 2:
        return {Position(k): column for k, column in enumerate(np.asarray(scores).T)}
    if isinstance(scores, list | tuple) and len(scores) != len(frame):
        return {
            each if isinstance(each, str) else Position(k): each for k, each in enumerate(scores)
        }
    return {Position(0): scores}


def known_propensity(
    design: Design, labels: list[Any], given: Array, treatment: Array, groups: Array
) -> Array:
    """Check the `given` columns, and return the expectation of each treatment column."""
    kind, columns = design.treatment.kind, design.treatment_columns
    if kind == "dose":
        if len(given) != len(columns):
            raise ValueError(
                "For a dose, propensity_scores is the known mean of each dose term given the "
                f"history: {len(columns)} column(s), for {quoted(c.name for c in columns)}."
            )
        names = [column.name for column in columns]
        order = [labels.index(name) for name in names] if set(labels) == set(names) else slice(None)
        return given[order] / np.array([[column.unit] for column in columns])
    if (outside := (given < 0) | (given > 1)).any():
        raise ValueError(
            f"propensity_scores must lie between 0 and 1; got {quoted(given[outside][:3])}."
        )
    if kind == "binary" and len(given) == 1:
        chances = np.vstack([1 - given, given])
    else:
        chances = given[_arm_order(design, labels)]
        totals = chances.sum(axis=0)
        if np.any(off := np.abs(totals - 1) > _ROUNDED):
            raise ValueError(
                f"propensity_scores must add up to 1 over the arms; got {quoted(totals[off][:3])}."
            )
        chances = chances / totals
    received = (np.vstack([1 - treatment.sum(axis=0), treatment]) * chances).sum(axis=0)
    if treatment.size and np.ptp(treatment) and np.all(received == 1):
        raise ValueError(
            "propensity_scores is 0 or 1 in every row; pass probabilities, not the treatment."
        )
    if (impossible := received == 0).any():
        raise ValueError(
            f"propensity_scores rules out the treatment received in {impossible.sum()} row(s), "
            f"first for subject {python_value(groups[impossible][0])!r}. A probability of 0 or 1 "
            "is allowed only where the treatment agrees with it."
        )
    return chances[1:]


def _arm_order(design: Design, labels: list[Any]) -> list[int]:
    """Each arm's column: by its label, by a name such as ``p_low``, or in the levels' order."""
    arms = design.treatment.levels
    in_order = design.levels.get(design.treatment.code, list(arms))
    if len(labels) != len(arms):
        raise ValueError(
            f"propensity_scores needs one column for each of the arms {quoted(in_order, 20)}; got "
            f"{len(labels)}. Pass a dict from each arm to its column or probability."
        )
    if set(labels) == set(arms) and not all(isinstance(label, Position) for label in labels):
        return [labels.index(arm) for arm in arms]
    names = {k: label for k, label in enumerate(labels) if isinstance(label, str)}
    ends = [
        re.compile(rf"(^|[\W_]|^p){re.escape(str(arm))}($|[\W_])", re.IGNORECASE) for arm in arms
    ]
    matches = [[k for k, name in names.items() if end.search(name)] for end in ends]
    if sorted(matches) == [[k] for k in range(len(arms))]:
        return [k for (k,) in matches]
    if any(not isinstance(label, Position) for label in labels) and any(matches):
        raise ValueError(
            f"Cannot match propensity_scores' {quoted(labels)} with the arms {quoted(in_order)}. "
            "Pass a dict from each arm to its column or probability."
        )
    return [in_order.index(arm) for arm in arms]
