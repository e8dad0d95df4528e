"""For how many visits strategies are followed: as asked, until a time, or as far as the data go."""

from dataclasses import replace

import numpy as np

from ..._utils.checks import Array, is_number, quoted
from ..courses.recursion import Recursion
from ..courses.setup import check_length, check_stand_ins, n_subjects_in
from ..risks.tuning import LEAST_AT_RISK, LEAST_SHARE_AT_RISK

_ROUNDING = 1e-9  # 0.1 + 0.2 must be no later than 0.3
_LEAST_SHARE = 0.1  # of the subjects; a mean of fewer has three times the first visit's error


def _up_to(recursion: Recursion, until: float) -> int:
    timeline = recursion.design.study.timeline
    times = [timeline.time_of(k + 1) for k in range(len(recursion.planned))]
    if not all(map(is_number, times)):
        raise ValueError("until needs visits whose times are numbers. Pass visits= instead.")
    latest = until + _ROUNDING * abs(until)
    if not len(reached := np.flatnonzero((np.array(times) <= latest) & recursion.planned)):
        raise ValueError(f"until is {until:g}, but the first outcome is at {times[0]:g}.")
    if until > times[-1] + _ROUNDING * abs(until):
        raise ValueError(f"until is {until:g}, but follow-up ends at {times[-1]:g}.")
    return int(reached[-1]) + 1


def _supported(recursion: Recursion, at_risk: Array) -> int:
    if recursion.design.study.outcome.ends_follow_up:
        least = np.clip(LEAST_SHARE_AT_RISK * at_risk.max(), LEAST_AT_RISK, at_risk.max())
        return 1 + int(np.flatnonzero((at_risk >= least) & recursion.planned).max(initial=0))
    runs = replace(recursion, windows=recursion.windows[:1]).as_given(len(recursion.planned))
    counts = np.array([n_subjects_in(targets[0]) for targets in runs]) * recursion.planned
    least = max(_LEAST_SHARE * counts.max(), LEAST_AT_RISK + len(recursion.design.blip))
    return 1 + int(np.flatnonzero(counts >= min(least, counts.max()))[-1])


def length_of(recursion: Recursion, length: int | None, until: float | None, at_risk: Array) -> int:
    """`at_risk` has the fewest subjects that any strategy has at each visit."""
    if length is None:
        length = _supported(recursion, at_risk) if until is None else _up_to(recursion, until)
    if recursion.design.study.outcome.ends_follow_up and length <= len(recursion.planned):
        check_stand_ins(recursion, length)
        return length
    check_length(recursion, length, f"visits is {length:,}")
    if not recursion.planned[length - 1]:
        planned = quoted(1 + np.flatnonzero(recursion.planned), 20)
        raise ValueError(
            f"Visit {length} has no outcome. Counting from 1, those that do are {planned}."
        )
    return length
