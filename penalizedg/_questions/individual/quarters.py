"""A check of the individual effects on subjects that they were not learned from.

Each fold's rows are ranked by the effects that the folds before it give them. The doubly robust
average in each quarter of that ranking then owes nothing to the model that made it.
"""

from typing import Any

import numpy as np

from ..._fitting.repeating import repeat
from ..._snmm.coefficients import Coefficients
from ..._utils.checks import Array
from ..._utils.partitions import Partitions
from ..._utils.warnings import give
from ..analysis import Analysis
from ..contrasts import read_contrasts
from ..effects.means import effects_of, standardize
from ..estimates import EffectSummary, pooled
from ..rules.folds import held_out
from ..rules.rule import Aim, Rule
from .slopes import slopes_of

N_GROUPS = 4


def _ranking(analysis: Analysis, units: Array, rng: np.random.Generator) -> Rule:
    """The whole fit on these units. Its benefits are their individual effects, less a constant."""
    choices = repeat(analysis.fitted, [stage.on_units(units) for stage in analysis.stages])
    slopes = slopes_of([choice.full_model for choice in choices], choices[0].evidence)
    design, places = slopes.within(choices[0].stage.design)
    table = Coefficients(design, places, slopes.treatments)
    return Rule(table, slopes.posterior(rng).mean, Aim(1, 0.0))


def _groups(folds: Array, effects: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Each row's quarter of the weight in its fold, or -1. Ties are broken at random."""
    groups = np.full(len(folds), -1)
    for fold in np.unique(folds[folds >= 0]):
        rows = rng.permutation(np.flatnonzero((folds == fold) & (weights > 0)))
        rows = rows[np.argsort(effects[rows], kind="stable")]
        below = (np.cumsum(weights[rows]) - weights[rows] / 2) / weights[rows].sum()
        groups[rows] = (N_GROUPS * below).astype(int)
    return groups


def held_out_quarters(analysis: Analysis, rng: Any) -> list[EffectSummary]:
    """For each treatment column, the average effect in each quarter, from the lowest up."""
    design, rng = analysis.fitted.design, np.random.default_rng(0 if rng is None else rng)
    panels = [stage.as_written().panels.parts[0] for stage in analysis.stages]
    held = held_out(panels, lambda units: [_ranking(analysis, units, rng)], rng)
    fulls, found = [version.full.flexible for version in analysis.versions], []
    for arm, contrast in enumerate(read_contrasts(design, None), 1):
        answers = []
        for full, panel, effects in zip(fulls, panels, held.benefits[:, 0, arm], strict=True):
            groups = Partitions[Array]([_groups(held.folds, effects, panel.weights, rng)])
            means = standardize(full, [contrast], design.population, (N_GROUPS, groups), True).means
            answers.append(effects_of(full.sandwich.equation, means))
        found.append(pooled(answers))
    give(held.remarks)
    return found
