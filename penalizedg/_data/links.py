"""The scale on which an effect is measured. A link is one class here, and nothing elsewhere."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.checks import Array, quoted
from .._utils.errors import EstimationError
from .link_doubts import doubts_about_ratios


@dataclass(frozen=True)
class Link:
    """The identity link: E[Y] = F beta + A H psi, and an effect is a difference in means."""

    name = "identity"
    is_linear = True  # in the coefficients: one Newton step is exact, and Y may be rescaled
    is_ratio = False  # an effect compares by division, so it needs events, and 1 is no effect
    farthest = np.inf  # that leaving one subject out may move a linear predictor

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

    def doubts(self, *facts: Any) -> Iterator[str]:
        """What this link would misread in the data."""
        return iter(())


@dataclass(frozen=True)
class LogLink(Link):
    """E[Y] = exp(F beta + A H psi), and an effect is a ratio of risks or rates."""

    name = "log"
    is_linear = False
    is_ratio = True
    farthest = 3  # a factor of twenty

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

    def doubts(self, *facts: Any) -> Iterator[str]:
        return doubts_about_ratios(*facts)


LINKS = {link.name: link for link in (Link(), LogLink())}
