"""The study: all that is decided about the data once, when a model is built."""

import html
import textwrap
from dataclasses import dataclass
from typing import NamedTuple

from .._utils.checks import Array
from .identification import Identification, Label
from .outcome import Final, Outcome
from .pattern import Pattern
from .timeline import Timeline


class Dropout(NamedTuple):
    """The model of who is seen: its `terms`, and which of those read the outcome.

    `is_written` says that the caller chose them. If the caller did not ask for weights, `reasons`
    has the terms that were found to predict an absence.
    """

    terms: tuple[str, ...]
    of_outcome: tuple[bool, ...]
    is_written: bool
    reasons: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What the data were taken to be. Print it to see."""

    timeline: Timeline
    outcome: Outcome
    pattern: Pattern
    identification: Identification
    dropout: Dropout | None = None

    @property
    def copies_outcome_of_a_course(self) -> bool:
        """Whether one final outcome stands beside each of a subject's changing treatments."""
        is_copied = isinstance(self.outcome, Final) and self.outcome.is_copied
        return is_copied and not self.pattern.has_fixed_arms

    @property
    def can_end(self) -> bool:
        """Whether follow-up can end in something other than being lost."""
        return self.outcome.ends_follow_up or self.timeline.death is not None

    @property
    def fitted_start(self) -> Array | None:
        """If the fit's own effect is that of starting, the treatment's columns before the start."""
        return self.pattern.before_start if self.identification.fits_changes else None

    @property
    def treated_visits(self) -> str:
        """What an average among the treated is over."""
        return "treated visits" if self.fitted_start is None else "starts of treatment"

    def _parts(self, label: Label) -> dict[str, str]:
        death = self.timeline.death and label(self.timeline.death)
        parts = {
            "Visits": "; ".join(self.timeline.words()),
            "Outcome": self.outcome.words(label(self.outcome.name), death),
            "Treatment": self.pattern.words(label(self.pattern.name)),
            "Assumes": self.identification.words(),
        }
        return {heading: text for heading, text in parts.items() if text}

    def in_brief(self, label: Label = str) -> str:
        """A line or two, for a summary."""
        parts = self._parts(label)
        return f"Study: {parts['Outcome']}; {parts['Treatment']}. Assumes {parts['Assumes']}."

    def __repr__(self) -> str:
        lines = (f"{heading + ':':<11}{text}" for heading, text in self._parts(str).items())
        return "\n".join(textwrap.fill(line, 88, subsequent_indent=" " * 11) for line in lines)

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(repr(self))}</pre>'
