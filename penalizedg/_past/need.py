"""Whether the past confounds, from one pass of cross-products over the visits that have one.

Beside the formula's covariates, let d be the slopes of the treatment in the past, g those of the
outcome given the treatment, and S the past's sums of squares. Adjusting shifts the effect by a
multiple of

    T = d' S g,    whose variance is  var(treatment) g' S g + var(outcome) d' S d / (1 - R^2)

with the residual variances, and the R^2 of the treatment (Sobel, 1982). So T is clear only if the
past predicts both.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._data.design import Design
from .._data.panel import Panel, sample_subjects, sum_chunks
from .._stage.stage import Stage
from .._utils.checks import Array
from .._utils.linalg import gram, independent_columns, invert, quadratic_forms, solve
from . import tuning
from .columns import Adjustment, has_outcome, n_lagged_covariates, past_columns, past_values


class Need(NamedTuple):
    """`shift` is T in standard errors. The p-values test that the past predicts nothing of each.

    `left` is the share of the treatment's variance that adjusting leaves.
    """

    adjustment: Adjustment
    shift: float
    treatment_pvalue: float
    outcome_pvalue: float
    left: float


def _counted(chunk: Panel) -> Array:
    is_fitted = (chunk.weights > 0) & has_outcome(chunk) & chunk.is_eligible
    return is_fitted & chunk.follows_last()


def _variables(chunk: Panel, design: Design) -> Array:
    """A constant, the visit and the covariates; then the past, the treatment and the outcome."""
    outcome = chunk.outcome
    if chunk.offset is not None:
        outcome = design.link.without_blip(outcome, chunk.offset)
    known = (np.ones(chunk.n_rows), chunk.visits.number, chunk.columns)
    past = np.nan_to_num(past_values(chunk, design))
    return np.vstack([*known, past, chunk.treatment, outcome]) * _counted(chunk)


def _squares(chunk: Panel, design: Design) -> Array:
    return gram(_variables(chunk, design))


def _unit_squares(
    chunk: Panel, design: Design, treatments: Array, index: Array
) -> tuple[Array, int]:
    """The squares of the units' shares of T, and the number of units."""
    variables = _variables(chunk, design)
    sums = chunk.units.subject_sums((treatments @ variables) * (index @ variables))
    return np.sum(sums**2, axis=1), sums.shape[1]


def is_settled(stage: Stage) -> bool:
    """Whether the earlier treatments leave no choice, as in a crossover.

    That is so if the treatment always changes, or if nearly all who have had one sequence get the
    same next. Visits at which everyone has one treatment, as in a run-in, do not count.
    """
    panel = sample_subjects(stage.panels, tuning.SEQUENCE_ROWS / stage.design.n_rows)
    arms = pd.factorize(np.arange(1, len(panel.treatment) + 1) @ panel.treatment)[0]
    number, rows = panel.visits.number, panel.follows_last() & panel.is_eligible
    if stage.design.treatment.kind != "dose" and np.all((arms != np.roll(arms, 1))[rows]):
        return True
    rows &= pd.Series(arms).groupby(number).transform("nunique").to_numpy() > 1
    # Whole numbers that wrap around: equal sequences give equal sums, and others never do.
    codes = pd.util.hash_array(arms * panel.n_rows + number)
    by_sequence = pd.Series(arms[rows]).groupby(panel.sum_before(codes)[rows])
    sizes, is_same = by_sequence.size(), by_sequence.nunique() == 1
    settled = sizes[is_same & (sizes >= tuning.LEAST_IN_SEQUENCE)].sum()
    return bool(settled > tuning.SETTLED_SHARE * sizes.sum())


def need_for_past(
    stage: Stage, is_needed: Callable[[Need], bool], beyond_last: bool = False
) -> Need | None:
    """None unless it `is_needed`, the formula lacks some of it, and it leaves a choice.

    The panels may have more columns than the design, such as terms that a fit has learned. With
    `beyond_last`, the last visit counts among the covariates, and the running means are tested.
    """
    design, n_arms = stage.design, len(stage.design.treatment_columns)
    squares = sum_chunks(stage.panels, _squares, design)
    last = len(squares) - n_arms - 1
    first = last - len(past_columns(design))
    usable = np.flatnonzero(independent_columns(squares[:last, :last]))
    is_tested = np.arange(last) >= first
    if beyond_last:
        is_tested[first:] = [each.role == "mean" for each in past_columns(design)]
    known, past = usable[~is_tested[usable]], usable[is_tested[usable]]
    n_rows = squares[0, 0]
    if not len(past) or n_rows < tuning.LEAST_ROWS_PER_COLUMN * (len(usable) + n_arms):
        return None

    # What the covariates leave of the past, the treatment and the outcome.
    others, count = np.append(past, np.arange(last, len(squares))), len(past)
    leaving = np.eye(len(squares))[others]
    leaving[:, known] = -solve(squares[np.ix_(known, known)], squares[np.ix_(known, others)]).T
    left = leaving @ squares @ leaving.T
    inverse, arms = invert(left[:count, :count]), slice(count, -1)
    in_treatment = inverse @ left[:count, arms]
    explained = np.sum(in_treatment * left[:count, arms], axis=0)
    unexplained = np.diag(left)[arms] - explained
    is_free = independent_columns(left[:-1, :-1], np.diag(squares)[others[:-1]]).all()
    if not is_free or np.any(unexplained <= tuning.LEAST_LEFT * np.diag(left)[arms]):
        return None
    in_outcome = solve(left[:-1, :-1], left[:-1, -1])
    spare = n_rows - len(usable) - n_arms
    of_outcome = max(left[-1, -1] - in_outcome @ left[:-1, -1], 1e-300) / spare
    of_treatment, in_outcome = unexplained / spare, in_outcome[:count]

    shifts = in_outcome @ left[:count, arms]
    of_past = quadratic_forms(left[:count, :count], in_outcome)
    variances = of_treatment * of_past
    variances += of_outcome * explained * np.diag(left)[arms] / unexplained
    statistics = explained / of_treatment
    if np.any(shifts**2 > tuning.CONFOUNDS_Z**2 * variances):
        # A habit and a lasting level go together by chance in whole subjects, and not in rows.
        index = in_outcome @ leaving[:count]
        own, n_units = sum_chunks(stage.panels, _unit_squares, design, leaving[arms], index)
        variances = np.maximum(variances, own - shifts**2 / n_units)

    # Double selection among the lagged covariates, which come last.
    is_lag = past >= last - n_lagged_covariates(design)
    slopes = np.column_stack([in_treatment**2 / of_treatment, in_outcome**2 / of_outcome])
    is_kept = ~is_lag | (is_lag.sum() <= tuning.FEW_LAGS)
    is_kept |= slopes.max(axis=1) > tuning.LAG_Z**2 * np.diag(inverse)
    need = Need(
        Adjustment(design, past[is_kept] - first, squares[0, past[is_kept]] / n_rows),
        shift=float(np.max(np.abs(shifts) / np.sqrt(variances + 1e-300))),
        treatment_pvalue=float(n_arms * chdtrc(count, statistics.max())),
        outcome_pvalue=float(chdtrc(count, of_past / of_outcome)),
        left=float(np.min(unexplained / np.diag(left)[arms])),
    )
    return need if is_needed(need) and not is_settled(stage) else None
