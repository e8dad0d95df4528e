"""The kinds of outcome, and the rule that tells an event which ends follow-up."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from . import tuning


@dataclass(frozen=True)
class Outcome:
    """`name` is as the formula has it. This class itself is an outcome of unknown kind."""

    name: str

    ends_follow_up: ClassVar[bool] = False

    def words(self, name: str, death: str | None) -> str:
        return f"the outcome is {name}"


@dataclass(frozen=True)
class Repeated(Outcome):
    """Each visit has an outcome of its own, or each of some planned visits."""

    def words(self, name: str, death: str | None) -> str:
        if death:
            return f"{name} is measured repeatedly, until a death in {death}"
        return f"{name} is measured repeatedly"


@dataclass(frozen=True)
class Final(Outcome):
    """A subject has one outcome: in their last row or, if it `is_copied`, in all of them."""

    is_copied: bool = False

    def words(self, name: str, death: str | None) -> str:
        if self.is_copied:
            return f"{name} is one final outcome, copied to each of a subject's rows"
        return f"{name} is measured once"


@dataclass(frozen=True)
class EndingEvent(Outcome):
    """1 at the visit of an event such as death, and 0 before. No later row counts."""

    ends_follow_up = True

    def words(self, name: str, death: str | None) -> str:
        if death:
            return f"{name} is an event that ends follow-up, and {death} is a competing event"
        return f"{name} is an event that ends follow-up"


class AfterEvents(NamedTuple):
    """What followed subjects' first events, an event being any outcome but some resting value.

    Of the `n_events` subjects who had one, `n_onsets` were at rest before it, and `n_early` had it
    before as many visits as anyone has. Of those, `n_returns` are later at rest again, and
    `n_carried` have only more events, in `n_later` rows. `at_rest` rows come that early before
    any event, and `followed` of them have a later row.
    """

    n_events: int
    n_onsets: int
    n_early: int
    n_returns: int
    n_carried: int
    n_later: int
    at_rest: int
    followed: int

    @property
    def n_stopped(self) -> int:
        return self.n_early - self.n_returns - self.n_carried

    @property
    def is_carried(self) -> bool:
        """Whether rows mostly go on after the event."""
        return self.n_carried > self.n_stopped

    @property
    def _can_tell(self) -> bool:
        """Whether enough subjects were followed for exceptions to be judged."""
        return self.n_early >= tuning.EVENTS_TO_JUDGE and 2 * self.followed > self.at_rest

    @property
    def ends_follow_up(self) -> bool:
        """Nobody returns from the event, but for a stray row or so."""
        if self.n_events < tuning.SOME_EVENTS or not self.n_early or not self.followed:
            return False
        if self.is_carried:
            has_shown = self.n_onsets >= tuning.SOME_EVENTS and self.n_later >= tuning.ROWS_CARRIED
            return has_shown and not self.n_returns
        strays = max(1, tuning.STRAY_SHARE * self.n_early) if self._can_tell else 0
        return self.n_returns <= strays

    @property
    def is_near_miss(self) -> bool:
        """Too many return to be slips, and too few for an outcome that comes and goes."""
        if self.ends_follow_up or not self._can_tell or not self.n_returns:
            return False
        if self.is_carried:
            is_rare = self.n_returns <= tuning.STRAY_SHARE * min(self.n_early, self.n_onsets)
            return is_rare and self.n_returns <= tuning.MOST_STRAYS
        return self.n_stopped >= tuning.MOSTLY_ENDS * self.n_early
