"""Strategies within subgroups of the subjects, each of which is analysed on its own."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._data.panel import Panel
from ..._data.reading.source import Source
from ..._stage.stage import Stage
from ..._utils.checks import Array, known
from ..._utils.errors import EstimationError
from ..._utils.limits import MAX_STRATEGIES
from ..._utils.partitions import Partitions
from ..analysis import Analysis
from ..courses.setup import Plan
from ..effects.groupings import cross, read_grouping
from ..estimates import EffectSummary
from .comparison import Comparison, Question, compare_strategies


def _cells(stage: Stage, source: Source, given: list[Any]) -> tuple[pd.Index, Partitions[Array]]:
    return cross([read_grouping(stage.design, source, column) for column in given])


def _n_changes(panel: Panel, codes: Array) -> int:
    return int(np.count_nonzero(codes != panel.at_first(codes)))


def _only(panel: Panel, codes: Array, code: int) -> Panel:
    """An imputed value may differ between visits, and the first one's counts."""
    is_member = panel.at_first(codes) == code
    follow_up = panel.follow_up and replace(
        panel.follow_up, weights=panel.follow_up.weights * is_member
    )
    given = None if panel.given_weights is None else panel.given_weights * is_member
    return replace(
        panel, weights=panel.weights * is_member, given_weights=given, follow_up=follow_up
    )


def _within(given: list[Any], code: int, stage: Stage, source: Source) -> Stage:
    panels = stage.panels.map(_only, _cells(stage, source, given)[1], code)
    return Stage(stage.design, panels.persist(), stage.settings)


def _joined(summaries: list[EffectSummary]) -> EffectSummary:
    first = summaries[0]
    names = (f.name for f in fields(first) if isinstance(getattr(first, f.name), np.ndarray))
    arrays: dict[str, Any] = {n: np.concatenate([getattr(s, n) for s in summaries]) for n in names}
    return replace(first, **arrays)


def by_subgroup(
    analysis: Analysis, question: Question, plan: Plan, tick: Callable[[], Any], given: list[Any]
) -> Comparison:
    """All subgroups go as far as the one that ends first."""
    rows = analysis.courses[0]
    index, codes = _cells(rows.stage, rows.source, given)
    if len(index) * len(question.strategies) > MAX_STRATEGIES:
        raise ValueError(
            f"by gives {len(index):,} subgroups for {len(question.strategies):,} strategies, and "
            f"the limit for their product is {MAX_STRATEGIES:,}. Cross fewer columns, or merge "
            "their levels."
        )
    if rows.stage.panels.total(_n_changes, codes):
        raise ValueError(
            "by names a column that changes within subjects, and a strategy may change it too. Use "
            "its value at each subject's first visit."
        )

    def compare(code: int, question: Question) -> Comparison:
        try:
            widen = [partial(_within, given, code)]
            return compare_strategies(analysis, question, plan._replace(is_part=True), tick, widen)
        except EstimationError as error:
            raise type(error)(f"In the subgroup {index[code]!r}: {error}") from error

    found = [compare(code, question) for code in range(len(index))]
    shortest = question._replace(length=min(each.visits[-1] for each in found))
    findings = [
        finding for each in found for finding in each.findings if finding.code == "risks-end"
    ]
    found = [
        each if each.visits[-1] == shortest.length else compare(code, shortest)
        for code, each in enumerate(found)
    ]
    first = found[0]
    return replace(
        first,
        means=_joined([each.means for each in found]),
        effects=_joined([each.effects for each in found]),
        restricted=first.restricted and _joined([known(each.restricted) for each in found]),
        followers=None
        if first.followers is None
        else np.concatenate([known(e.followers) for e in found]),
        findings=list(dict.fromkeys([*findings, *(f for each in found for f in each.findings)])),
        subgroups=index,
    )
