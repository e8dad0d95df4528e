"""What the log link would misread in the outcome, the offset or the dose."""

from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from .._utils.checks import Array
from .._utils.partitions import Partitions
from .reading.rows import Rows
from .survey import Survey
from .treatments import Treatment

_FAR_FROM_ZERO = 5  # standard deviations: no row then comes near a dose of 0
_NO_LOGARITHM = 50  # e^50 is beyond any count of people or seconds
_WIDE = 7  # times at risk seldom differ by e^7, a factor of a thousand
_AS_EXPOSURE = "Pass a time at risk as exposure=, or its logarithm as offset=."


def doubts_about_ratios(
    outcome: str, treatment: Treatment, survey: Survey, rows: Partitions[Rows]
) -> Iterator[str]:
    values = survey.distinct[outcome]
    if len(values) == 2 and min(values) > 0:
        low, high = sorted(values)
        yield (
            f"The outcome {outcome!r} has only the two values {low:g} and {high:g}, so link='log' "
            "gives ratios of the mean of those numbers, which are not risk ratios. If it marks an "
            f"event, code it 0 and 1, as in I({outcome} == {high:g})."
        )
    # Each outcome is divided by its whole dose's effect, which magnifies any noise.
    if treatment.kind == "dose":
        dose = np.asarray(survey.sample[treatment.code])[:, 0]
        if abs(dose.mean()) > _FAR_FROM_ZERO * dose.std():
            yield (
                f"A dose of 0 lies far outside the values of {treatment.name!r}, and link='log' "
                f"works from there, which costs precision or fails. Subtract a usual dose, such as "
                f"{dose.mean():.3g}, first; the effects per unit mean the same."
            )
    if "offset" in survey.role_spans:
        yield from _unlogged_offset(outcome, *survey.role_spans["offset"].range, rows)


def _unlogged_offset(
    outcome: str, low: float, high: float, rows: Partitions[Rows]
) -> Iterator[str]:
    """An offset that looks like a time, and whose logarithm explains the outcome better.

    At its best constant rate, an offset o has the Poisson log likelihood
    sum(y o) - sum(y) log(sum(exp(o))), but for terms without o.
    """
    facts = f"offset is added to the logarithm of the mean, but it runs from {low:g} to {high:g}"
    if high - low > _NO_LOGARITHM:
        raise ValueError(f"{facts}, so it cannot be a logarithm. {_AS_EXPOSURE}")
    if low < 0 or low == high:
        return
    pieces = [piece for piece in rows.gather(_offset_sums, outcome) if piece is not None]
    are_whole, events, products, log_totals = map(np.array, zip(*pieces, strict=True))
    as_given, logged = products.sum(axis=0) - events.sum() * logsumexp(log_totals, axis=0)
    if logged > as_given and (are_whole.all() or high - low > _WIDE or high > _NO_LOGARITHM):
        yield f"{facts}, and its own logarithm fits {outcome!r} better. {_AS_EXPOSURE}"


def _offset_sums(rows: Rows, outcome: str) -> tuple[bool, float, Array, Array] | None:
    if not len(rows):
        return None
    offset, events = rows.roles["offset"], np.asarray(rows.values[outcome], float)[:, 0]
    both = np.array([offset, np.log(offset.clip(1e-3))])
    return not np.any(offset % 1), events.sum(), both @ events, logsumexp(both, axis=1)
