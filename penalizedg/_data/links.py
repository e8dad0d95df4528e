"""The scale on which an effect is measured. A link is one class here, and nothing elsewhere."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from .._utils.checks import Array, quoted
from .._utils.errors import EstimationError
from .._utils.partitions import Partitions
from .reading.rows import Rows
from .slips.tuning import DECISIVE
from .survey import Survey
from .treatments import Treatment

_FAR_FROM_ZERO = 5  # standard deviations: no row then comes near a dose of 0
_NO_LOGARITHM = 50  # e^50 is beyond any count of people or seconds
_WIDE = 7  # times at risk seldom differ by e^7, a factor of a thousand
_AS_EXPOSURE = "Pass a time at risk as exposure=, or its logarithm as offset=."


@dataclass(frozen=True)
class Link:
    """The identity link: E[Y] = F beta + A H psi, and an effect is a difference in means."""

    name = "identity"
    is_linear = True  # in the coefficients: one Newton step is exact, and Y may be rescaled
    is_ratio = False  # an effect compares by division, so it needs events, and 1 is no effect

    def mean(self, predictor: Any) -> Any:
        """The inverse link. It also takes an effect to the scale on which it is shown."""
        return predictor

    def mean_slopes(self, mean: Array) -> Any:
        """The slope of `mean` in the predictor, which is also the outcome's working variance."""
        return 1.0

    def without_blip(self, outcome: Array, blip: Array) -> Array:
        """What the outcome would have been, on average, without a treatment of this effect."""
        return outcome - blip

    def blip_factors(self, blip: Array) -> Any:
        """What a treatment of this effect multiplies a residual by."""
        return 1.0

    def compare(self, first: Array, second: Array) -> tuple[Array, Array]:
        """The effect on the link's scale from two mean outcomes, and its slopes in them."""
        return first - second, np.outer([1.0, -1.0], np.ones(len(first)))

    def informs(self, outcome: Array) -> Array:
        """The rows whose outcome says something of an effect."""
        return np.ones(len(outcome), dtype=bool)

    def check_outcome(self, name: str, outcome: Array) -> None:
        """Refuse values that no mean of this link could have."""

    def doubts(
        self,
        outcome: str,
        treatment: Treatment,
        survey: Survey,
        rows: Partitions[Rows],
        has_offset: bool,
    ) -> Iterator[str]:
        """What this link would misread in the data. An exposure alone is no offset."""
        return iter(())


@dataclass(frozen=True)
class LogLink(Link):
    """E[Y] = exp(F beta + A H psi), and an effect is a ratio of risks or rates."""

    name = "log"
    is_linear = False
    is_ratio = True

    def mean(self, predictor: Any) -> Any:
        with np.errstate(over="ignore"):  # an interval may well reach infinity
            return np.exp(predictor)

    def mean_slopes(self, mean: Array) -> Any:
        return mean

    def without_blip(self, outcome: Array, blip: Array) -> Array:
        return outcome * np.exp(-blip)

    def blip_factors(self, blip: Array) -> Any:
        return np.exp(blip)

    def compare(self, first: Array, second: Array) -> tuple[Array, Array]:
        if not np.all((first > 0) & (second > 0)):
            raise EstimationError(
                "There are too few events for a ratio, as a mean came out at 0 or below. Use fewer "
                "candidates, or merge subgroups."
            )
        return np.log(first / second), np.array([1 / first, -1 / second])

    def informs(self, outcome: Array) -> Array:
        return outcome > 0

    def check_outcome(self, name: str, outcome: Array) -> None:
        if np.any(outcome < 0):
            raise ValueError(
                f"link='log' models a risk or a rate, which cannot be negative, but {name!r} holds "
                f"{quoted(outcome[outcome < 0][:3])}. Use link='identity', or set missing-value "
                "codes to NaN."
            )

    def doubts(
        self,
        outcome: str,
        treatment: Treatment,
        survey: Survey,
        rows: Partitions[Rows],
        has_offset: bool,
    ) -> Iterator[str]:
        # Each outcome is divided by its whole dose's effect, which magnifies any noise.
        if treatment.kind == "dose":
            dose = np.asarray(survey.sample[treatment.code])[:, 0]
            if abs(dose.mean()) > _FAR_FROM_ZERO * dose.std():
                yield (
                    f"A dose of 0 lies far outside the values of {treatment.name!r}, and "
                    "link='log' works from there, which costs precision or fails. Subtract a usual "
                    f"dose, such as {dose.mean():.3g}, first; the effects per unit mean the same."
                )
        if has_offset:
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
    if are_whole.all() and logged - as_given > DECISIVE:
        raise ValueError(
            f"{facts} in whole numbers, and its own logarithm fits {outcome!r} far better. "
            f"{_AS_EXPOSURE} If it is a logarithm already, pass np.exp of it as exposure=."
        )
    if logged > as_given and (are_whole.all() or high - low > _WIDE or high > _NO_LOGARITHM):
        yield f"{facts}, and its own logarithm fits {outcome!r} better. {_AS_EXPOSURE}"


def _offset_sums(rows: Rows, outcome: str) -> tuple[bool, float, Array, Array] | None:
    if not len(rows):
        return None
    offset, events = rows.roles["offset"], np.asarray(rows.values[outcome], float)[:, 0]
    both = np.array([offset, np.log(offset.clip(1e-3))])
    return not np.any(offset % 1), events.sum(), both @ events, logsumexp(both, axis=1)


LINKS = {link.name: link for link in (Link(), LogLink())}
