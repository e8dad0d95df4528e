"""Propensities that the caller knows: a column, or one for each arm or dose term."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from .._utils.checks import Array, level_label, python_value, quoted
from .._utils.partitions import Partitions
from .design import Design
from .formula.factors import Categories
from .reading.containers import names_as_list, table_columns
from .reading.rows import Request, Rows
from .slips.scores import fits_far_better
from .slips.tuning import DECISIVE

_ROUNDED = 0.02  # probabilities printed to two decimals can miss a total of 1 by this much
_USE_A_DICT = "Pass a dict from each arm to its column or probability."


class Position(int):
    """The label of a column that has none, which must not be taken for an arm's number."""


def score_sources(frame: pd.DataFrame, scores: Any) -> dict[Any, Any]:
    """Each column's source, under its label or its position."""
    if scores is None or isinstance(scores, Mapping):
        return dict(scores or {})
    scores = names_as_list(scores)
    if (named := table_columns(scores)) is not None:
        is_unnamed = isinstance(scores.columns, pd.RangeIndex) and scores.columns.start == 0
        if len(dict(named)) < len(named):
            raise ValueError(f"propensity_scores has several columns of one name. {_USE_A_DICT}")
        if len(named) > 1 and not is_unnamed:
            return dict(named)
        columns = [column for _, column in named]
    elif np.ndim(scores) == 2:
        columns = list(np.asarray(scores).T)
    elif isinstance(scores, list | tuple) and len(scores) != len(frame):
        if len(scores) > 1:
            return {v if isinstance(v, str) else Position(k): v for k, v in enumerate(scores)}
        columns = list(scores)
    else:
        columns = [scores]
    return {Position(k): column for k, column in enumerate(columns)}


def match_scores(
    design: Design, labels: list[Any], rows: Partitions[Rows]
) -> tuple[list[int], list[str]]:
    """The given column for each arm or dose term, and any doubts about that.

    Of two arms, one may have -1: it has what the other leaves.
    """
    if design.treatment.kind == "dose":
        return _dose_order([column.name for column in design.treatment_columns], labels), []
    arms = list(design.treatment.levels)
    is_unnamed = all(isinstance(label, Position) for label in labels)
    if len(arms) == 2 and len(labels) == 1:
        fits = [False, True] if is_unnamed else [_names_arm(labels[0], arm) for arm in arms]
        if fits[0] == fits[1]:
            raise _unmatched(labels, arms)
        return [0 if fit else -1 for fit in fits], []
    in_order = design.levels.get(design.treatment.code, arms)
    if len(labels) != len(arms):
        raise ValueError(
            f"propensity_scores needs one column for each of the arms {quoted(in_order, 20)}; got "
            f"{len(labels)}. {_USE_A_DICT} If an arm is a stray spelling, correct that instead."
        )
    if not is_unnamed and (order := _by_name(labels, arms)) is not None:
        return order, []
    if not is_unnamed and not _only_numbered(labels, arms):
        raise _unmatched(labels, in_order)
    return _by_position(arms, in_order, rows.total(_log_likelihoods, design))


def refuse_other_arms(
    design: Design,
    order: list[int],
    rows: Partitions[Rows],
    frames: Partitions[pd.DataFrame],
    request: Request,
) -> None:
    """Stop if probabilities that name no arm clearly belong to others than `order` gave them."""
    labels, arms = list(request.propensity_scores), list(design.treatment.levels)
    if design.treatment.kind == "dose":
        return
    if len(labels) == 1:
        is_unnamed = isinstance(labels[0], Position)
        if is_unnamed and fits_far_better(order[::-1], order, design, rows, frames, request):
            reference, treated = map(python_value, arms)
            raise ValueError(
                f"propensity_scores is taken as the probability of {treated!r}, but the treatments "
                f"received fit it far better as that of {reference!r}. Say whose it is, as "
                f"propensity_scores={{{reference!r}: ...}} or {{{treated!r}: ...}}. If some visits "
                "could not be treated, give them a probability of 0."
            )
    elif all(isinstance(label, Position) for label in labels) or _by_name(labels, arms) is None:
        best = linear_sum_assignment(-rows.total(_log_likelihoods, design))[1].tolist()
        if fits_far_better(best, order, design, rows, frames, request):
            raise ValueError(
                f"The columns of propensity_scores are taken in the order {_listed(arms, order)}, "
                f"but the treatments received fit {_listed(arms, best)} far better. {_USE_A_DICT}"
            )


def _listed(arms: list[Any], columns: Any) -> str:
    return quoted([arms[k] for k in np.argsort(columns)], 20)


def _unmatched(labels: list[Any], arms: list[Any]) -> ValueError:
    return ValueError(
        f"Cannot match propensity_scores' {quoted(labels)} with the arms {quoted(arms)}. "
        + _USE_A_DICT
    )


def _squeezed(label: Any) -> str:
    return re.sub(r"[\W_]", "", level_label(label).casefold())


def _names_arm(label: Any, arm: Any) -> bool:
    if not isinstance(label, str):
        return not isinstance(label, Position) and bool(label == arm)
    word = re.escape(level_label(arm))
    return bool(re.search(rf"(^|[\W_]|^p){word}($|[\W_])", label, re.IGNORECASE))


def _by_name(labels: list[Any], arms: list[Any]) -> list[int] | None:
    """By the arms' labels, or by names such as ``p_low_dose`` that hold them."""
    if set(labels) == set(arms):
        return [labels.index(arm) for arm in arms]
    matches = [[k for k, label in enumerate(labels) if _names_arm(label, arm)] for arm in arms]
    if sorted(matches) == [[k] for k in range(len(arms))]:
        return [k for (k,) in matches]
    # The same wording around each arm, whatever became of its case, spaces and signs.
    names, keys = [_squeezed(label) for label in labels], [_squeezed(arm) for arm in arms]
    for name in names if len(set(keys)) == len(keys) else ():
        for found in re.finditer(f"(?={keys[0]})", name):
            before, after = name[: found.start()], name[found.start() + len(keys[0]) :]
            if set(wanted := [before + key + after for key in keys]) == set(names):
                return [names.index(each) for each in wanted]
    return None


def _only_numbered(labels: list[Any], arms: list[Any]) -> bool:
    """Whether the names are like p1, p2, p3, and those numbers cannot be meant as arms."""
    found = [re.fullmatch(r"(\D+)(\d+)", str(label)) for label in labels]
    parts = [(match[1], int(match[2]) - k) for k, match in enumerate(found) if match]
    is_run = all(found) and len(set(parts)) == 1 and parts[0][1] in (0, 1)
    return is_run and not any(re.search(r"\d", str(arm)) for arm in arms)


def _log_likelihoods(rows: Rows, design: Design) -> Array:
    """Entry (t, k): the sum of the logarithm of column k, over the rows that had arm t."""
    size, code = len(design.treatment.levels), design.treatment.code
    if not len(rows):
        return np.zeros((size, size))
    received = design.conform(code, rows.values[code])
    assert isinstance(received, Categories)
    logs = np.log(rows.roles["probabilities"].clip(1e-12, 1))
    return np.array([np.bincount(received.codes, column, size) for column in logs.T]).T


def _by_position(arms: list[Any], in_order: list[Any], fit: Array) -> tuple[list[int], list[str]]:
    """In the levels' order or, if the treatments received demand it, with the reference first."""
    each = np.arange(len(arms))
    order, best = np.array([in_order.index(arm) for arm in arms]), linear_sum_assignment(-fit)[1]
    lead = fit[each, each].sum() - fit[each, order].sum()
    is_open = abs(lead) <= DECISIVE and not np.allclose(fit[:, order], fit, rtol=1e-9)
    if lead > DECISIVE:
        order = each

    if fit[each, best].sum() - fit[each, order].sum() > DECISIVE:
        rival = f"the treatments received fit {_listed(arms, best)} far better"
    elif is_open:
        rival = f"results list the arms as {_listed(arms, each)}"
    else:
        return order.tolist(), []
    return order.tolist(), [
        f"The columns of propensity_scores were taken in the order {_listed(arms, order)}, but "
        f"{rival}. {_USE_A_DICT}"
    ]


def _dose_order(names: list[str], labels: list[Any]) -> list[int]:
    """By the terms' names, or else in their order."""
    if len(labels) != len(names):
        raise ValueError(
            "For a dose, propensity_scores is the known mean of each dose term given the "
            f"history: {len(names)} column(s), for {quoted(names)}."
        )
    wanted, given = (["".join(str(v).split()) for v in each] for each in (names, labels))
    if set(given) == set(wanted):
        return [given.index(name) for name in wanted]
    if any(label in wanted and label != name for label, name in zip(given, wanted, strict=True)):
        raise ValueError(
            f"Cannot match propensity_scores' {quoted(labels)} with the dose terms "
            f"{quoted(names)}. Pass a dict from each term to its column."
        )
    return list(range(len(names)))


def known_propensity(
    design: Design, order: list[int], given: Array, treatment: Array, groups: Array
) -> Array:
    """Check the `given` columns, and return the expectation of each treatment column."""
    if design.treatment.kind == "dose":
        return given[order] / np.array([[column.unit] for column in design.treatment_columns])
    if (outside := (given < 0) | (given > 1)).any():
        raise ValueError(
            f"propensity_scores must lie between 0 and 1; got {quoted(given[outside][:3])}."
        )
    if len(given) == 1:
        chances = np.vstack([given, 1 - given])[order]
    else:
        totals = given.sum(axis=0)
        if np.any(off := np.abs(totals - 1) > _ROUNDED):
            raise ValueError(
                f"propensity_scores must add up to 1 over the arms; got {quoted(totals[off][:3])}."
            )
        chances = given[order] / totals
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
