"""Known probabilities that belong to another arm than the one they were given for."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._utils.checks import Array
from ..._utils.partitions import Partitions
from ..design import Design
from ..formula.factors import as_categories
from ..reading.rows import Request, Rows, read_rows
from ..survey import evaluate_rows
from . import tuning


def fits_far_better(
    rival: list[int],
    order: list[int],
    design: Design,
    rows: Partitions[Rows],
    frames: Partitions[pd.DataFrame],
    request: Request,
) -> bool:
    """Whether the treatments received leave no doubt that the `rival` order of columns is right.

    A treatment can itself decide which rows are complete, so the others must bear that out.
    """
    if not _is_decisive(rows.gather(_gains, design, order, rival)):
        return False
    factor = design.factors[design.treatment.code]
    alone = replace(
        request,
        variables={name: request.variables[name] for name in factor.variables},
        flags=tuple(name for name in request.flags if name in factor.variables),
    )
    try:
        every = frames.map(read_rows, alone).map(evaluate_rows, [factor])
        return _is_decisive(every.gather(_gains, design, order, rival))
    except ValueError:  # rows that are not fitted may hold anything
        return True


def _gains(rows: Rows, design: Design, order: list[int], rival: list[int]) -> pd.DataFrame | None:
    """The rival's lead in log likelihood, for each subject or cluster, in four ways of counting.

    Weights may undo a sampling that goes by treatment, or may not. A treatment that is drawn at
    each visit counts by rows, and one that is drawn once by subjects.
    """
    if not len(rows):
        return None
    place: dict[Any, int] = {level: k for k, level in enumerate(design.treatment.levels)}
    labels = as_categories(rows.values[design.treatment.code])
    arms = np.array([place.get(level, -1) for level in labels.levels])[labels.codes]
    given = rows.roles["probabilities"]
    if given.shape[1] == 1:
        given = np.column_stack([given, 1 - given])
    each = np.arange(len(rows))
    ours, theirs = (given[each, np.array(columns)[arms]] for columns in (order, rival))
    # A probability of 0 marks a visit at which there was no choice.
    is_drawn = (arms >= 0) & (ours > 0) & (theirs > 0)
    gains = np.zeros(len(rows))
    gains[is_drawn] = np.log(theirs[is_drawn] / ours[is_drawn])
    subjects = pd.factorize(rows.roles["groups"])[0]
    weights, shares = rows.roles.get("weights", 1.0), 1 / np.bincount(subjects)[subjects]
    ways = np.column_stack([gains, gains * weights, gains * shares, gains * weights * shares])
    return pd.DataFrame(ways).groupby(rows.roles.get("cluster", subjects)).sum()


def _is_decisive(pieces: list[pd.DataFrame | None]) -> bool:
    """Whole subjects or clusters may have been randomised, so they are what must agree."""
    gains: Array = np.concatenate([piece for piece in pieces if piece is not None])
    if len(gains) < 2 or gains[:, 0].sum() <= tuning.DECISIVE:
        return False
    errors = gains.std(axis=0, ddof=1) / np.sqrt(len(gains))
    return bool(np.all(gains.mean(axis=0) > stats.t.isf(tuning.RARE, len(gains) - 1) * errors))
