"""Average effects of the full model, for everyone or by the levels of some columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data import source as sources
from .._data.columns import Column
from .._data.design import Design
from .._data.frames import is_missing
from .._data.panel import Panel
from .._data.partitions import Partitions
from .._selection.problem import Problem
from .._utils.checks import Array, level_label
from .._utils.linalg import gram, independent_columns
from .averages import Averages, Averaging, combine
from .contrasts import Contrast
from .full import FullModel

_FEW_LEVELS = 5  # a number with more values than this is shown in thirds
_QUANTILE_ROWS = 100_000  # enough to place a third to within a fraction of a percent


@dataclass(frozen=True, eq=False)
class Grouping:
    """A column with few values: each panel row's place in `levels`."""

    name: Any
    levels: list[Any]
    codes: Partitions[Array]


def read_grouping(problem: Problem, source: sources.Source, column: Any) -> Grouping:
    design = problem.design
    name = getattr(column, "name", None) if np.ndim(column) else column
    name = "subgroup" if name is None else name
    for role, code in (("outcome", design.outcome.name), ("treatment", design.treatment.code)):
        if design.factors[code].variables == (name,):
            raise ValueError(
                f"by names the {role} {name!r}. A subgroup must be known before treatment"
                + "; for the treated rows, pass over='treated'." * (role == "treatment")
                + "." * (role == "outcome")
            )
    values = source.read(problem.panels, column, "by")
    if absent := values.total(_count_missing):
        raise ValueError(
            f"by names {name!r}, which is missing in {absent:,} of the rows used. Give those a "
            "label of their own, such as 'unknown', or leave them out of the model."
        )
    if (levels := sources.levels_of(values, name)) is None:
        raise ValueError(
            f"by names {name!r}, which has over {sources.MAX_SUBGROUPS} values. Cut it into "
            "groups first, as with pandas.qcut."
        )
    return Grouping(name, levels, values.map(sources.level_codes, levels).persist())


def _count_missing(column: pd.Series) -> int:
    return int(is_missing(column).sum())


def variables_at_hand(
    problem: Problem, source: sources.Source, names: Sequence[str]
) -> Iterator[tuple[str, Partitions[pd.Series]]]:
    """The model's variables. A file of format 1 lacks those that it only had transformed."""
    for name in dict.fromkeys(names):
        try:
            yield name, source.read(problem.panels, name, name)
        except (KeyError, ValueError):
            if not problem.design.from_format_1:
                raise


def _thinned(column: pd.Series, step: int) -> Array | None:
    if not pd.api.types.is_numeric_dtype(column):
        return None
    values = column.to_numpy(float, na_value=np.nan)
    return np.sort(values[~np.isnan(values)])[::step]


def _binned(column: pd.Series, edges: Array) -> Array:
    return np.searchsorted(edges, column.to_numpy(float, na_value=np.nan))


def coarse_grouping(name: str, values: Partitions[pd.Series], n_rows: int) -> Grouping:
    """A variable's levels or, for a number with many values, its thirds."""
    levels = sources.levels_of(values, name)
    pieces = values.gather(_thinned, 1 + n_rows // _QUANTILE_ROWS)
    numbers = [piece for piece in pieces if piece is not None]
    if values.total(_count_missing) or (levels is None and not numbers):
        raise ValueError(f"{name!r} cannot be cut into subgroups.")
    if levels is not None and (len(levels) <= _FEW_LEVELS or not numbers):
        return Grouping(name, levels, values.map(sources.level_codes, levels).persist())
    sample = np.concatenate(numbers)
    edges = np.quantile(sample, [1 / 3, 2 / 3], method="lower")
    edges = np.unique(np.minimum(edges, sample[sample < sample.max()].max()))
    # As few figures as tell the edges apart, but never a rounded year.
    digits = next(d for d in range(3, 18) if len({f"{e:.{d}g}" for e in edges}) == len(edges))
    ends = [f"{e:.{max(digits, len(str(int(abs(e)))))}g}" for e in edges]
    names = [f"up to {ends[0]}", *[f"over {ends[0]} to {ends[-1]}"] * (len(ends) - 1)]
    return Grouping(name, [*names, f"over {ends[-1]}"], values.map(_binned, edges).persist())


def has_candidates(design: Design, given: list[Any]) -> bool:
    """Whether each of these columns is, by its name and on its own, a candidate."""
    own = [design.variables([k]) for k in design.blip]
    return all(not np.ndim(column) and [column] in own for column in given)


def with_cells(problem: Problem, cells: Grouping) -> Problem:
    """Add to F and to the blip what they lack for each cell to have an effect of its own."""
    if not (new := _unspanned(problem, cells)):
        return problem
    panels = problem.products.panels.pair(cells.codes).map(_with_indicators, new)
    return problem.with_rows(_with_factor(problem.design, cells, new), panels)


def _indicator_products(pair: tuple[Panel, Array], blip: Array, count: int) -> Array:
    panel, codes = pair
    return gram(np.vstack([panel.columns[blip], codes == np.arange(1, count)[:, None]]))


def _unspanned(problem: Problem, grouping: Grouping) -> list[int]:
    """The levels after the first whose indicators are new to the blip."""
    blip = np.unique(problem.design.blip)
    pairs = problem.panels.pair(grouping.codes)
    products = pairs.total(_indicator_products, blip, len(grouping.levels))
    return (1 + np.flatnonzero(independent_columns(products)[len(blip) :])).tolist()


def _with_indicators(pair: tuple[Panel, Array], levels: list[int]) -> Panel:
    panel, codes = pair
    return replace(panel, columns=np.vstack([panel.columns, codes == np.array(levels)[:, None]]))


def _with_factor(design: Design, grouping: Grouping, new: list[int]) -> Design:
    code, coding = f"by({grouping.name})", np.eye(len(grouping.levels)).tolist()
    columns = [
        Column(f"{grouping.name}[T.{level_label(grouping.levels[k])}]", ((code, tuple(coding[k])),))
        for k in new
    ]
    arms, places = (
        np.arange(len(design.treatment_columns)),
        len(design.columns) + np.arange(len(new)),
    )
    return replace(
        design.extended(columns),
        factors={
            **design.factors,
            code: replace(design.factors[design.outcome.name], variables=()),
        },
        levels={**design.levels, code: grouping.levels},
        blip=np.append(design.blip, np.repeat(places, len(arms))),
        blip_treatments=np.append(design.blip_treatments, np.tile(arms, len(new))),
    )


def _crossed(pair: tuple[Array, Array], count: int) -> Array:
    return pair[0] * count + pair[1]


def _renumbered(codes: Array, used: Array) -> Array:
    return np.searchsorted(used, codes)


def cross(groupings: Sequence[Grouping]) -> tuple[pd.Index, Partitions[Array]]:
    """The combinations of levels that occur, and each row's."""
    first, *others = groupings
    if not others:
        return pd.Index(first.levels, name=first.name), first.codes
    codes = first.codes
    for other in others:
        codes = codes.pair(other.codes).map(_crossed, len(other.levels))
    used = np.unique(np.concatenate(codes.gather(np.unique)))
    places = np.unravel_index(used, [len(each.levels) for each in groupings])
    index = pd.MultiIndex(
        [each.levels for each in groupings], places, names=[each.name for each in groupings]
    )
    return index, codes.map(_renumbered, used)


def _in_subgroups(pair: tuple[Panel, Array]) -> Panel:
    return replace(pair[0], subgroups=pair[1])


def average(
    full: FullModel,
    contrasts: list[Contrast],
    over: str = "all",
    subgroups: tuple[int, Partitions[Array]] | None = None,
    differences: bool = False,
) -> Averages:
    """`subgroups` is their number and each row's. `differences` are from the first of them."""
    products, count = full.problem.products, 1
    panels = products.panels
    if subgroups is not None:
        count, panels = subgroups[0], panels.pair(subgroups[1]).map(_in_subgroups)
    found = Averaging(panels, products.equation, full.params, contrasts, over, count)
    within = (np.eye(count) - np.eye(count)[0])[1:] if differences else np.eye(count)
    influences = found.influences(full.influences(full.options.cov_type))
    combination = np.kron(np.eye(len(contrasts)), within)
    return combine(found.values, found.counts, influences, combination, products.n_subjects)
