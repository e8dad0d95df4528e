"""An event study's tables, as frames and in print."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._data.design import Design
from ..._data.links import Link
from ..._questions.policies.bands import uniform_alpha
from ..._questions.policies.event_study import StartEffects
from ..._questions.policies.rows import is_per_unit
from ..._utils.checks import known
from .. import blocks
from ..formats.tables import Table
from ..labels import Labels

_MOST_SHOWN = 12  # periods on either side of the start in a printed table; `effects` has them all
_TITLE = "Overall effect among the treated"


def _levels(found: StartEffects, design: Design, places: Any) -> list[pd.Index]:
    """Any subgroups and any arms, of these rows of the overall effects."""
    levels = []
    if found.subgroups is not None:
        index = found.subgroups[places]
        levels += [index.get_level_values(k) for k in range(index.nlevels)]
    if len(design.treatment.levels) > 2:
        arms = pd.Index(design.treatment.levels, name="arm")
        levels.append(arms[np.array(found.arms)[places]])
    return levels


def _index(levels: list[pd.Index]) -> pd.Index:
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]


def overall_table(found: StartEffects, design: Design, alpha: float) -> pd.DataFrame:
    index = _index(_levels(found, design, slice(None)) or [pd.Index(["overall"])])
    return found.overall.table(Link(), index, alpha)


def effects_table(found: StartEffects, design: Design, alpha: float) -> pd.DataFrame:
    index = _index([*_levels(found, design, found.curves), pd.Index(found.since, name="since")])
    with np.errstate(invalid="ignore", divide="ignore"):  # the last period may be the base itself
        table = found.effects.table(Link(), index, alpha)
        band = found.effects.table(Link(), index, uniform_alpha(found.covariance, alpha))
    table.insert(5, "uniform_lower", band["lower"])
    table.insert(6, "uniform_upper", band["upper"])
    is_base = table["std_err"] == 0
    table.loc[is_base, ["lower", "upper", "uniform_lower", "uniform_upper"]] = 0.0
    table.loc[is_base, "pvalue"] = 1.0
    return table


def contrast_of(design: Design, arm: int, label: Labels) -> str:
    name = label(design.treatment.name)
    if design.treatment.kind == "dose":
        return f"{name}: {'per unit' if is_per_unit(design) else 'as given vs 0'}"
    resting = int(
        known(design.study.pattern.before_start)[:, 0] @ np.arange(1, len(design.treatment.levels))
    )
    started, before = (label.level(design.treatment.levels[k]) for k in (arm, resting))
    return f"{name}: {started} vs {before}"


def _subgroup_names(found: StartEffects, label: Labels) -> list[str]:
    subgroups = known(found.subgroups)
    keys = subgroups if subgroups.nlevels > 1 else [(key,) for key in subgroups]
    return [
        ", ".join(
            f"{label(str(n))} = {label.level(v)}" for n, v in zip(subgroups.names, key, strict=True)
        )
        for key in keys
    ]


def curve_names(found: StartEffects, design: Design, label: Labels) -> list[str]:
    contrasts = [contrast_of(design, arm, label) for arm in found.arms]
    if found.subgroups is None:
        return contrasts
    names = _subgroup_names(found, label)
    if len(set(contrasts)) == 1:
        return names
    return [f"{name}, {contrast}" for name, contrast in zip(names, contrasts, strict=True)]


def overall_block(found: StartEffects, design: Design, alpha: float, label: Labels) -> Table:
    table, title = overall_table(found, design, alpha), _TITLE
    if found.subgroups is not None and len(set(found.arms)) == 1:
        title += f" ({contrast_of(design, found.arms[0], label)})"
    return blocks.effects(table, curve_names(found, design, label), Link(), alpha, title)


def _period_name(since: int, count: int) -> str:
    when = f"{since} later" if since > 0 else f"{-since} before"
    return f"{when if since else 'At the start'} (n = {count:,})"


def curve_blocks(
    found: StartEffects, design: Design, alpha: float, label: Labels
) -> Iterator[Table]:
    table = effects_table(found, design, alpha)
    for k, name in enumerate(curve_names(found, design, label)):
        rows = (found.curves == k) & (np.abs(found.since) <= _MOST_SHOWN)
        if rows.any():
            names = list(map(_period_name, found.since[rows], table["n_subjects"][rows]))
            rules = np.flatnonzero(found.since[rows] == 0).tolist()
            title = f"Effect by periods since the start ({name})"
            yield blocks.effects(table[rows], names, Link(), alpha, title, rules)
