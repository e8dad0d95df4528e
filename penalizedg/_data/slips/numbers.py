"""Numbers in the outcome or the dose that stand for something else: a missing value, or an event.

Writing a variable as ``I(y)`` says that its numbers are meant as they stand.
"""

import ast

import numpy as np
import pandas as pd

from ..._utils.checks import Array
from ..._utils.partitions import Partitions
from ..formula.factors import Factor, column_of
from ..reading.missing_codes import codes_in_words, far_codes
from ..reading.rows import Rows
from ..survey import Survey
from . import tuning


def compared_with(readers: list[Factor]) -> list[float]:
    """The numbers that the formula itself compares a variable with."""
    return [value for factor in readers if "=" in factor.code for value in factor.constants]


def vouched_for(factors: list[Factor]) -> set[str]:
    """The variables that any of these factors has alone inside ``I()``."""
    trees = [ast.parse(factor.code, mode="eval") for factor in factors if not factor.is_column]
    names = set()
    for node in (node for tree in trees for node in ast.walk(tree)):
        match node:
            case ast.Call(ast.Name(id="I"), [inside]) if name := column_of(inside):
                names.add(name)
    return names


def _written(name: str) -> str:
    return name if name.isidentifier() else f"Q({name!r})"


def how_to_insist(name: str) -> str:
    return f"write I({_written(name)}) for {_written(name)} in from_formula's formula"


def refuse_two_values(outcome: Factor, values: list[float]) -> None:
    """For a link of ratios, which are those of risks only if no event is 0."""
    if len(values) != 2 or min(values) <= 0 or vouched_for([outcome]):
        return
    low, high = sorted(values)
    written = _written(outcome.variables[0]) if outcome.is_column else outcome.code
    raise ValueError(
        f"The outcome {outcome.code!r} has only the two values {low:g} and {high:g}, so "
        "link='log' would give ratios of the mean of those numbers, which are not risk ratios. "
        f"If it marks an event, code it 0 and 1, as in I({written} == {high:g}). For the mean of "
        f"the numbers, {how_to_insist(outcome.variables[0])}."
    )


def refuse_codes(role: str, readers: list[Factor], survey: Survey, rows: Partitions[Rows]) -> None:
    """Stop at a code that the tail of the other values cannot explain.

    `readers` are the factors of the outcome or of the dose.
    """
    vouched, handled = vouched_for(readers), compared_with(readers)
    for name in dict.fromkeys(name for factor in readers for name in factor.variables):
        if name in vouched or name not in survey.spans:
            continue
        span = survey.spans[name]
        if not (far := far_codes(span, survey.n_rows, handled)):
            continue
        values = np.concatenate(rows.gather(_extremes, name, far))
        is_far = np.isin(values, far)
        if _is_beyond_the_tail(values[is_far], values[~is_far]):
            raise ValueError(
                f"{codes_in_words(name, span, far)}, which would distort the {role}. If that is a "
                "missing-value code, set it to NaN. If it is a true value, "
                f"{how_to_insist(name)}."
            )


def _extremes(rows: Rows, name: str, far: list[float]) -> Array:
    """The codes, and the rows at both ends of the rest. A subject's repeats count once."""
    values = rows.variables[name].to_numpy(float)
    pairs = pd.DataFrame({"subject": rows.roles["groups"], "value": values}).drop_duplicates()
    values = pairs["value"].to_numpy()
    is_far = np.isin(values, far)
    rest, size = np.sort(values[~is_far]), tuning.TAIL + 1
    if len(rest) > 2 * size:
        # The distinct values too, as ties may fill an end.
        inner = np.setdiff1d(rest, [*rest[:size], *rest[-size:]])
        rest = np.concatenate([rest[:size], np.union1d(inner[:size], inner[-size:]), rest[-size:]])
    return np.concatenate([values[is_far], rest])


def _is_beyond_the_tail(codes: Array, rest: Array) -> bool:
    above, below = codes[codes > rest.max()], codes[codes < rest.min()]
    chance = 1.0
    if len(above) and _leaps(above.max(), rest):
        chance *= _chance_beyond(above, rest)
    # Prices and doses are never negative, however uneven their steps.
    if len(below) and (below.min() < 0 <= rest.min() or _leaps(-below.min(), -rest)):
        chance *= _chance_beyond(-below, -rest)
    return chance < tuning.BEYOND_THE_TAIL


def _usual_step(values: Array) -> float:
    return float(np.median(np.diff(np.unique(values)[-tuning.TAIL :])))


def _leaps(code: float, rest: Array) -> bool:
    steps = np.diff(np.unique(rest))
    step = steps.max() if len(steps) < tuning.TAIL else _usual_step(rest)
    return bool(code - rest.max() > step * (tuning.UNIT_STEPS if step == 1 else tuning.OTHER_STEPS))


def _chance_beyond(codes: Array, rest: Array) -> float:
    """That a Pareto tail, fitted to the highest of the `rest`, gives values as high as these.

    Costs and counts have no heavier tail. Its logarithms are exponential, so with k of them that
    exceed the next by S in all, another exceeds the highest by g with chance (1 + g / S)^-k.
    """
    step = _usual_step(rest)
    origin = rest.min() - step
    base, *top = np.log(np.sort(rest)[-tuning.TAIL - 1 :] - origin)
    # Ties hide differences of up to a step.
    spread = np.sum(np.array(top) - base) + np.log1p(step / (rest.max() - origin))
    gaps = np.log(codes - origin) - top[-1]
    # Subjects share a true value no more readily than they do in the rest of the tail.
    ties = (1 + np.count_nonzero(np.diff([base, *top]) == 0)) / (1 + len(top))
    repeats = len(codes) - len(np.unique(codes))
    return float((1 + gaps.sum() / spread) ** -len(top) * ties**repeats)
