"""What the package asks of an assumption that identifies the effect.

The assumptions themselves are in `_identification`. They work on designs, data sets and stages,
which all hold a study, so those arguments have no types here.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import Any, ClassVar

from .._utils.errors import EstimationError
from . import tuning

Label = Callable[[str], str]


class Topic(Enum):
    """Something that not every assumption has an answer or a use for."""

    MEAN_OUTCOMES = auto()
    PREDICTIONS = auto()
    STRATEGIES = auto()
    RULES = auto()
    PROPENSITIES = auto()  # of the treatment, which weight a corrected average
    LOOKING_AHEAD = auto()  # by a treatment rule
    WORKING_CORRELATION = auto()
    EVENTS = auto()  # that end follow-up
    UNMEASURED_VISITS = auto()  # a course may run through a visit that lacks an outcome
    HIDDEN_CONFOUNDING = auto()  # a report says how strong it would have to be
    SENSITIVITY = auto()  # the bounds for a hidden confounder, when they are asked for
    CHECKS_OF_LEVELS = auto()  # of the outcome's range, of who leaves, and of earlier treatments
    THE_PAST = auto()  # adjusting for earlier treatments and outcomes


class Identification(ABC):
    """The defaults are those of an assumption that takes the rows as they are."""

    name: ClassVar[str]  # in a table of several fits
    refusals: ClassVar[dict[Topic, str]] = {}  # what it does not cover, and why not
    fewest_starts: ClassVar[int] = tuning.SOME_STARTS  # that show a treatment never to stop
    # Its outcome is the change since the visit before, so a course adds those up. It compares
    # only those who have not yet started a treatment that never stops, and marks them itself.
    fits_changes: ClassVar[bool] = False
    centres: ClassVar[bool] = False  # its equation is centred within subjects

    def covers(self, topic: Topic) -> bool:
        return topic not in self.refusals

    def require(self, topic: Topic) -> None:
        if not self.covers(topic):
            raise EstimationError(self.refusals[topic])

    def prepare(self, versions: list[Any]) -> list[Any]:
        """From the rows of each imputation as they were followed, those that are fitted."""
        return versions

    def with_terms(self, versions: list[Any]) -> list[Any]:
        """From each imputation's model, weighted for any dropout, the one with terms it needs."""
        return versions

    def assignment(self, stage: Any) -> Any:
        """The stage whose treatment is what the propensity is of."""
        return stage

    def learned(self, stage: Any, learn: Callable[[Any], Any]) -> Any:
        """The stage with the terms that its models are found to lack."""
        return learn(stage)

    def check_subgroups(self, panels: Any, codes: Any) -> None:  # noqa: B027
        """Refuse any for which it has no effects."""

    def population(self, design: Any) -> str:
        """Whom the headline average is over."""
        return "all"

    # The placebo test.

    first_placebo_lag: ClassVar[int]
    placebo_outcomes: ClassVar[str]  # what the treatment cannot affect
    placebo_advice: ClassVar[str]  # for when it seems to

    @abstractmethod
    def placebo_rows(self, fitted: Any, course: Any) -> Any:
        """Of the fit's stage and that of a whole course, the one that the test reads."""

    @abstractmethod
    def placebo(self, stage: Any, lag: int) -> Any:
        """The stage whose outcome is one from `lag` visits before."""

    # Words.

    @abstractmethod
    def words(self) -> str:
        """What is assumed, in a few words that follow "assumes"."""

    @abstractmethod
    def caveat(self) -> str:
        """The same as a sentence under a report's finding, without its full stop."""

    @abstractmethod
    def methods(self, design: Any, label: Label) -> str:
        """For the methods paragraph: what is assumed, and when the estimate is consistent."""

    def headline(self) -> str | None:
        """What to call the average, if its usual name would mislead."""
        return None

    def scope(self, design: Any, label: Label) -> list[str]:
        """For a report's finding: whom or what the average is for, if that needs saying."""
        return []

    def notes(self, design: Any, label: Label) -> list[str]:
        """For a summary: what `prepare` did."""
        return []

    def left_out(self, design: Any) -> dict[str, int]:
        """The complete rows that `prepare` left out of the fit, by the reason."""
        return {}

    def added_terms(self) -> tuple[str, ...]:
        """Those that `prepare` added to the caller's models."""
        return ()

    def key_to(self, terms: Iterable[str]) -> list[str]:
        """What the added terms mean, for those among some that a table shows."""
        return []
