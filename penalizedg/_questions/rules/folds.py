"""Rules that are learned from some subjects, to be judged on others.

The units are dealt into folds. Each later fold is treated by the rule that the whole fit, selection
included, learns from the folds before it. Its rows' scores are then independent of that rule, and
of all earlier terms of the sum, so the usual variance holds. Cross-validation would let each fold
both teach and judge the others, which correlates the terms and claims gains that are not there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._data.order import by_data
from ..._data.panel import Panel
from ..._utils.checks import Array
from ..._utils.errors import EstimationError
from ..._utils.warnings import Finding, remark
from . import tuning
from .rule import Rule


class HeldOut(NamedTuple):
    """Each row's fold, or -1 if it is not judged, and its benefits by the earlier folds' rules.

    Those are shaped (imputations, rules, arms, rows).
    """

    folds: Array
    benefits: Array
    remarks: list[Finding]


def held_out(panels: list[Panel], learn: Callable[[Array], list[Rule]], rng: Any) -> HeldOut:
    """`panels` are the imputations' as written, and `learn` gives the rules of some units."""
    units, remarks, benefits = panels[0].units, [], np.empty(0)
    count, failure = len(units.sizes), f"There are only {len(units.sizes)}."
    turns = np.random.default_rng(0 if rng is None else rng).permutation(count)
    dealt = np.empty(count, int)
    dealt[order := by_data(panels[0])] = turns * tuning.FOLDS // count
    later_folds = range(tuning.TEACHING_FOLDS, tuning.FOLDS) if count >= tuning.FOLDS else []
    folds, judged = units.spread(dealt), np.full(units.n_rows, -1)
    for fold in later_folds:
        try:
            rules = learn(order[dealt[order] < fold])
        except EstimationError as error:
            failure = str(error)
            message = f"A fold was not judged, as no rule could be learned before it. {error}"
            remarks = [remark("fold-unjudged", message)]
            continue
        found = np.array([[rule.benefits(panel) for rule in rules] for panel in panels])
        judged[folds == fold] = fold
        benefits = np.where(folds == fold, found, benefits if benefits.size else 0.0)
    if np.count_nonzero(judged[units.starts[:-1]] >= 0) < 2:
        whom = "subjects" if panels[0].clusters is None else "clusters"
        raise EstimationError(
            f"The rule cannot be learned from some {whom} and judged on the others. {failure}"
        )
    return HeldOut(judged, benefits, remarks)
