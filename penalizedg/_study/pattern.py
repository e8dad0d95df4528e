"""How a subject's treatment goes on from visit to visit."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._utils.checks import Array


@dataclass(frozen=True, eq=False)
class Pattern:
    """`name` is the treatment's. This class itself is a pattern that is not known."""

    name: str

    has_fixed_arms: ClassVar[bool] = False  # each subject has one treatment
    is_kept: ClassVar[bool] = False  # and has it at several visits

    @property
    def resting(self) -> Array | None:
        """If the treatment never stops once it has started, its columns before the start."""
        return None

    @property
    def before_start(self) -> Array | None:
        """The same, also for a dose that goes on changing after its start."""
        return self.resting

    def words(self, name: str) -> str:
        return f"the treatment is {name}"


@dataclass(frozen=True, eq=False)
class Switching(Pattern):
    """Each visit has a decision of its own."""

    def words(self, name: str) -> str:
        return f"{name} can change at any visit"


@dataclass(frozen=True, eq=False)
class DoseStartsOnce(Switching):
    """A dose is 0 until its start, and never again."""

    @property
    def before_start(self) -> Array:
        return np.zeros((1, 1))

    def words(self, name: str) -> str:
        return f"{name} is 0 until it starts, and never goes back to 0"


@dataclass(frozen=True, eq=False)
class StartsOnce(Pattern):
    """Subjects leave only one of the `n_arms`, the reference being `arm` 0."""

    arm: int
    n_arms: int

    @property
    def resting(self) -> Array:
        return np.eye(self.n_arms)[1:, [self.arm]]

    def words(self, name: str) -> str:
        return f"{name} changes at most once, and never back"


@dataclass(frozen=True, eq=False)
class AssignedOnce(Pattern):
    """One decision holds for all of a subject's visits."""

    has_fixed_arms = is_kept = True

    def words(self, name: str) -> str:
        return f"{name} is assigned once, and kept"


@dataclass(frozen=True, eq=False)
class GivenOnce(Pattern):
    """Nobody has a second visit."""

    has_fixed_arms = True

    def words(self, name: str) -> str:
        return f"{name} is given once"


def pattern_of(name: str, changes: Array, chances: Array, fewest_starts: int) -> Pattern:
    """From how often the treatment changed from each arm, and could have. A dose has one arm."""
    if not chances.any():
        return GivenOnce(name)
    if not changes.any():
        return AssignedOnce(name)
    is_dose = len(changes) == 1
    if is_dose or np.count_nonzero(changes) > 1 or changes.sum() < fewest_starts:
        return Switching(name)
    return StartsOnce(name, int(changes.argmax()), len(changes))
