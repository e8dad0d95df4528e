"""How a subject's follow-up ends without their being lost: a death, or the outcome's own event.

The event is read from the frames before any row is dropped, as it decides which rows there are.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.build import Specification
from .._data.formula.factors import Categories, evaluate
from .._data.reading.cleaning import cleaned, complete_rows, is_absent
from .._data.reading.frames import find_column
from .._data.reading.rows import inside_subset, rows_with, visit_numbers
from .._data.reading.text import loosely
from .._study import tuning
from .._study.identification import Identification, Topic
from .._study.outcome import AfterEvents
from .._utils.checks import Array, level_label, python_value, quoted
from .._utils.partitions import Partitions

OUTCOME_TYPES = EVENT, REPEATED = "event", "repeated"
_AFTER_EVENT = "_penalizedg_after_event"
_TRUE, _FALSE = ("true", "t", "yes", "y", "1", "1.0"), ("false", "f", "no", "n", "0", "0.0")
_HEAD = 200  # rows, which nearly always show that an outcome is a measurement


def death_flags(frame: pd.DataFrame, death: Any) -> Array:
    """A blank is no death."""
    if death is None:
        return np.zeros(len(frame), dtype=bool)
    codes, values = pd.factorize(cleaned(find_column(frame, death, "death")))
    words = [loosely(level_label(python_value(value))) for value in values]
    if odd := [v for v, word in zip(values, words, strict=True) if word not in _TRUE + _FALSE]:
        raise ValueError(
            f"death must be true or 1 in the last row of a subject who then died, and else false, "
            f"0 or blank; but it holds {quoted(odd, 3)}."
        )
    return np.append(np.isin(words, _TRUE), False)[codes]


def early_death_error(subjects: Array) -> ValueError:
    who = pd.unique(subjects)
    return ValueError(
        f"death is true before the last row of {len(who):,} subject(s), such as "
        f"{quoted(who[:3])}. It must be true only in the last row of a subject who then died."
    )


def has_no_weight(frame: pd.DataFrame, spec: Specification) -> Array:
    if spec.request.weights is None:
        return np.zeros(len(frame), dtype=bool)
    return find_column(frame, spec.request.weights, "weights").isin([0]).to_numpy()


def rows_in_study(frame: pd.DataFrame, spec: Specification) -> Array:
    """The rows that belong to the study, whatever they lack and whatever their weight."""
    request = spec.request
    has_subject = ~is_absent(find_column(frame, request.groups, "groups"), True)
    rows = inside_subset(frame, request) & has_subject
    if request.after_event is not None:
        rows &= ~frame[request.after_event].to_numpy()
    return rows


def counted_rows(frame: pd.DataFrame, spec: Specification) -> Array:
    return rows_in_study(frame, spec) & ~has_no_weight(frame, spec)


def _outcomes(frame: pd.DataFrame, spec: Specification, most: int | None = None) -> Array:
    """In the first `most` rows. NaN where a row has none or does not count."""
    factor, sources = spec.factors[spec.formulas.outcome], spec.request.variables
    rows, values = np.flatnonzero(counted_rows(frame, spec)[:most]), np.full(len(frame), np.nan)
    variables = {
        v: find_column(frame, sources[v], "The formula").take(rows) for v in factor.variables
    }
    with suppress(ValueError):  # reading the model's rows then says what is wrong with it
        known, variables = complete_rows(variables, len(rows))
        if known.any() and not isinstance(found := evaluate(factor, variables), Categories):
            values[rows[known]] = found[:, 0]
    return values[:most]


def _is_measurement(frame: pd.DataFrame, spec: Specification) -> int:
    """A quick look at a plain column's first rows, which spares most studies the full one."""
    factor = spec.factors[spec.formulas.outcome]
    if not factor.is_column or spec.request.subset is not None or spec.request.weights is not None:
        return 0
    head = find_column(frame, spec.request.variables[factor.variables[0]], "The formula").array[
        :_HEAD
    ]
    return int(head.dtype.kind in "iuf" and len(head.unique()) > 2 * tuning.MOST_VALUES)


def _some_values(frame: pd.DataFrame, spec: Specification) -> list[float]:
    """All of the outcome's values, or more than a status has."""
    for most in (_HEAD, None):
        values = pd.unique(_outcomes(frame, spec, most))
        if len(values := values[~np.isnan(values)]) > tuning.MOST_VALUES:
            break
    return values[: tuning.MOST_VALUES + 1].tolist()


class Statuses(NamedTuple):
    """For each row: its outcome, its subject's number, and a number in the order of time.

    `is_full` says that it has every variable. Rows are often padded with an outcome alone.
    """

    values: Array
    subjects: Array
    turns: Array
    is_full: Array

    def since_event(self, rest: float) -> Array:
        """0 at a subject's first outcome that is not `rest`, and negative until there is one."""
        is_event = (self.values != rest) & ~np.isnan(self.values)
        first = np.full(len(self.values) + 1, np.inf)
        np.minimum.at(first, self.subjects[is_event], self.turns[is_event])
        return self.turns - first[self.subjects]

    def before_an_outcome(self) -> Array:
        """The rows whose subject has an outcome in a later one."""
        is_known, last = ~np.isnan(self.values), np.full(len(self.values) + 1, -np.inf)
        np.maximum.at(last, self.subjects[is_known], self.turns[is_known])
        return self.turns < last[self.subjects]

    def of_subjects(self, rows: Array) -> Array:
        """For each row, how many of its subject's are among `rows`."""
        return np.bincount(self.subjects + 1, rows)[self.subjects + 1]


def _statuses(frame: pd.DataFrame, spec: Specification) -> Statuses:
    request, values = spec.request, _outcomes(frame, spec)
    subjects = pd.factorize(find_column(frame, request.groups, "groups"))[0]
    times = None if request.time is None else find_column(frame, request.time, "time")
    turns = visit_numbers(subjects, times).astype(float)
    is_full = rows_with(frame, request, request.variables) & ~np.isnan(values)
    if times is not None:  # an event without a time was its subject's last
        turns[is_absent(times) & (values == 1)] = 2 * len(frame) + 1
        is_full &= ~is_absent(times)
    return Statuses(values, subjects, turns, is_full)


def _most_visits(rows: Statuses) -> float:
    return rows.of_subjects(~np.isnan(rows.values)).max(initial=0)


def count_after_events(rows: Statuses, rest: float, most_visits: float) -> Array:
    """The fields of `AfterEvents`."""
    since, is_known = rows.since_event(rest), ~np.isnan(rows.values)
    is_event, later = (since == 0) & is_known, (since > 0) & rows.is_full
    visits = rows.of_subjects(is_known & (since <= 0))
    early = is_event & (visits < most_visits)
    returns = early & (rows.of_subjects(later & (rows.values == rest)) > 0)
    carried = early & ~returns & (rows.of_subjects(later) > 0)
    # Each subject's last visit so far is the only one that no other follows.
    followed = np.sum(is_known & (since <= 0)) - len(np.unique(rows.subjects[is_known]))
    left_early = is_known & (since == -np.inf) & (visits < most_visits)
    at_rest = followed + len(np.unique(rows.subjects[left_early]))
    onsets = is_event & (visits > 1)
    return np.array(
        [*np.sum([is_event, onsets, early, returns, carried, later], 1), at_rest, followed]
    )


def _is_event(
    frames: Partitions[pd.DataFrame], spec: Specification, identification: Identification
) -> bool:
    name, asked = spec.formulas.outcome, spec.request.outcome_type
    if asked == REPEATED:
        return False
    if asked is None and frames.total(_is_measurement, spec):
        return False
    values = sorted({value for piece in frames.gather(_some_values, spec) for value in piece})
    is_binary = set(values) <= {0, 1}
    if asked == EVENT:
        if not is_binary:
            raise ValueError(
                f"With outcome_type='event', {name!r} must be 0 and 1, but it holds "
                f"{quoted(values, 3)}. Write the event as a test, such as I({name} == "
                f"{values[-1]:g})."
            )
        return True
    if not 2 <= len(values) <= tuning.MOST_VALUES:
        return False
    statuses = frames.map(_statuses, spec).persist()
    most = max(statuses.gather(_most_visits))
    for rest in values:
        found = AfterEvents(*statuses.total(count_after_events, rest, most).tolist())
        if found.is_carried and not identification.covers(Topic.EVENTS):
            continue  # a lasting state has changes to compare
        if is_binary and rest == 0:
            if found.is_near_miss:
                raise _near_miss(name, found)
            if found.ends_follow_up:
                return True
        elif found.ends_follow_up and _is_miscoded(spec, values, rest, found):
            raise _miscoded(name, values, rest)
    return False


def _is_miscoded(spec: Specification, values: list[float], rest: float, found: AfterEvents) -> bool:
    if found.n_early < tuning.SOME_EVENTS:
        return False
    if found.is_carried:  # any other lasting state is an outcome in its own right
        return values == [1, 2] and rest == 1
    # Among spells between recurrent events, each with its time at risk, only the last has none.
    return rest == values[0] or (spec.request.exposure is None and spec.request.offset is None)


def _near_miss(name: str, found: AfterEvents) -> ValueError:
    return ValueError(
        f"{name!r} looks like an event that ends follow-up, but {found.n_returns:,} of the "
        f"{found.n_events:,} subjects who had it are 0 again after it. Pass outcome_type='event' "
        "to leave out the rows after each subject's first event, or outcome_type='repeated' if "
        "it can come and go."
    )


def _miscoded(name: str, values: list[float], rest: float) -> ValueError:
    event, *others = (value for value in values if value != rest)
    competing = ", and pass any other ending as death=" if others else ""
    if rest == values[-1] and not others:
        return ValueError(
            f"Nobody has a row after {name!r} is {event:g}. If rows are the spells between "
            "recurrent events, pass outcome_type='repeated'. If that value marks an event that "
            f"ends follow-up, code it as 1, as in I({name} == {event:g})."
        )
    return ValueError(
        f"Nobody's {name!r} returns to {rest:g} after another value, as with an event that ends "
        f"follow-up. Code the event 0 and 1, as in I({name} == {event:g}){competing}. For the mean "
        "of these numbers, pass outcome_type='repeated'."
    )


def with_outcome_type(
    frames: Partitions[pd.DataFrame], spec: Specification, identification: Identification
) -> Specification:
    """Settle whether the outcome is an event that ends follow-up."""
    if not _is_event(frames, spec, identification):
        return spec.asking(outcome_type=REPEATED)
    identification.require(Topic.EVENTS)
    return spec.asking(outcome_type=EVENT)


def with_outcomes_of(frame: pd.DataFrame, spec: Specification, taken: Array) -> pd.DataFrame:
    """A copy in which each row has the outcome of the row `taken`."""
    copy = frame.copy(deep=False)
    for name in spec.outcome_variables:
        copy[name] = find_column(frame, spec.request.variables[name], name).array.take(taken)
    return copy


def _blank_counts(frame: pd.DataFrame, spec: Specification) -> Array:
    """Of the rows that a later outcome follows: the blank ones, and all.

    Then the blank rows and the events that end a follow-up early, as padding never does.
    """
    rows, is_blank = _statuses(frame, spec), _is_blank(frame, spec)
    is_followed, is_at_risk = rows.before_an_outcome(), rows.since_event(0) <= 0
    sizes = rows.of_subjects(is_at_risk)
    is_early = ~is_followed & (sizes < sizes.max(initial=0))
    is_event = rows.values == 1
    marks = [is_blank & is_followed, is_followed, is_blank & is_early, is_event & is_early]
    return np.count_nonzero(marks & is_at_risk, axis=1)


def _is_blank(frame: pd.DataFrame, spec: Specification) -> Array:
    """The rows that lack the outcome alone."""
    request = spec.request
    others = [name for name in request.variables if name not in spec.outcome_variables]
    return ~rows_with(frame, request, spec.outcome_variables) & rows_with(frame, request, others)


def _amended(frame: pd.DataFrame, spec: Specification, hides_events: bool) -> pd.DataFrame:
    rows, taken = _statuses(frame, spec), np.arange(len(frame))
    is_no_event = death_flags(frame, spec.request.death)
    if not hides_events:
        is_no_event = is_no_event | rows.before_an_outcome()
    if len(no_event := np.flatnonzero(rows.values == 0)):
        taken[is_no_event & _is_blank(frame, spec)] = no_event[0]
    frame = with_outcomes_of(frame, spec, taken)
    frame[_AFTER_EVENT] = rows.since_event(0) > 0
    return frame


def _has_blanks(frame: pd.DataFrame, spec: Specification) -> int:
    return int(not rows_with(frame, spec.request, spec.outcome_variables).all())


def _hides_events(frames: Partitions[pd.DataFrame], spec: Specification) -> bool:
    """Whether outcomes are blank in subjects' last rows too, where the events are."""
    if not frames.total(_has_blanks, spec):
        return True
    blank, followed, last_blank, events = frames.total(_blank_counts, spec)
    return bool(last_blank * (followed - blank) >= tuning.HIDES_EVENTS * blank * events)


def up_to_events(
    frames: Partitions[pd.DataFrame], spec: Specification
) -> tuple[Partitions[pd.DataFrame], Specification]:
    """Mark the rows after an event, and take a blank outcome beside a death as no event.

    So is one before a later outcome, unless events are blank as often. Filling in only the others
    would then lower the risk.
    """
    if spec.request.outcome_type != EVENT:
        return frames, spec
    amended = spec.with_columns(spec.outcome_variables).asking(after_event=_AFTER_EVENT)
    return frames.map(_amended, spec, _hides_events(frames, spec)).persist(), amended
