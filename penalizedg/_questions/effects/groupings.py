"""Cleaned columns as subgroups: by their levels, in thirds, or crossed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._data.design import Design
from ..._data.formula.factors import bare_column
from ..._data.reading import source as sources
from ..._data.reading.cleaning import is_missing
from ..._data.reading.containers import is_values, label_of
from ..._utils.checks import Array
from ..._utils.errors import EstimationError
from ..._utils.limits import MAX_CELLS
from ..._utils.partitions import Partitions

_FEW_LEVELS = 5  # a number with more values than this is shown in thirds
MOST_ROWS = 12  # but one that the caller asks for, such as the month, keeps up to this many
_QUANTILE_ROWS = 100_000  # enough to place a third to within a fraction of a percent


@dataclass(frozen=True, eq=False)
class Grouping:
    """A column with few values: each panel row's place in `levels`."""

    name: Any
    levels: list[Any]
    codes: Partitions[Array]


def read_by(design: Design, source: sources.Source, column: Any) -> tuple[Any, Partitions[Any]]:
    """The name and the values of a column that is fit to define subgroups."""
    name = label_of(column)
    name = "subgroup" if name is None else name
    for role, code in (("outcome", design.outcome.name), ("treatment", design.treatment.code)):
        if design.factors[code].variables == (name,):
            message = f"by names the {role} {name!r}. A subgroup must be known before treatment"
            if role == "treatment":
                message += "; for the treated rows, pass over='treated'"
            raise ValueError(f"{message}.")
    if (periods := design.study.timeline.periods) and name in periods.outcomes:
        raise ValueError(
            f"by names {name!r}, which is part of the outcome, and so not known before."
        )
    if periods and is_values(column) and not source.frames.lazy:
        column = _for_periods(column, source.indexes.parts[0])
    values = source.column(column, "by")
    if absent := values.total(_count_missing):
        raise ValueError(
            f"by names {name!r}, which is missing in {absent:,} of the rows used. Give those a "
            "label of their own, such as 'unknown', or leave them out of the model."
        )
    return name, values


def _for_periods(column: Any, index: pd.Index) -> pd.Series:
    """Surv() repeats each of the caller's rows, under its label, for every period at risk."""
    labels = index.unique()
    is_labelled = isinstance(column, pd.Series) and column.index.is_unique
    if is_labelled and len(column) == len(labels) and labels.isin(column.index).all():
        return column.reindex(index)
    raise ValueError(
        "With Surv(), by must be the name of a column, or a Series with the data's index, in which "
        "no label may repeat."
    )


def read_grouping(design: Design, source: sources.Source, column: Any) -> Grouping:
    name, values = read_by(design, source, column)
    if (levels := sources.levels_of(values, name)) is None:
        raise ValueError(
            f"by names {name!r}, which has over {sources.MAX_SUBGROUPS} values. Cut it into "
            "groups first, as with pandas.qcut."
        )
    return Grouping(name, levels, values.map(sources.level_codes, levels).persist())


def _count_missing(column: pd.Series) -> int:
    return int(is_missing(column).sum())


def _thinned(column: pd.Series, step: int) -> Array | None:
    if not pd.api.types.is_numeric_dtype(column):
        return None
    values = column.to_numpy(float, na_value=np.nan)
    return np.sort(values[~np.isnan(values)])[::step]


def _binned(column: pd.Series, edges: Array) -> Array:
    return np.searchsorted(edges, column.to_numpy(float, na_value=np.nan))


def _is_number(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column)


def is_measurement(design: Design, name: Any, values: Partitions[pd.Series]) -> bool:
    """Whether it is a number with too many values for a row each, and no factor of the model."""
    is_factor = any((bare_column(code) or [None])[0] == name for code in design.levels)
    if is_factor or not all(values.gather(_is_number)):
        return False
    levels = sources.levels_of(values, name)
    return levels is None or len(levels) > MOST_ROWS


def coarse_grouping(name: str, values: Partitions[pd.Series], n_rows: int) -> Grouping:
    """A variable's levels or, for a number with many values, its thirds."""
    levels = sources.levels_of(values, name)
    pieces = values.gather(_thinned, 1 + n_rows // _QUANTILE_ROWS)
    numbers = [piece for piece in pieces if piece is not None]
    if values.total(_count_missing) or (levels is None and not numbers):
        raise EstimationError(f"{name!r} cannot be cut into subgroups.")
    if levels is not None and (len(levels) <= _FEW_LEVELS or not numbers):
        return Grouping(name, levels, values.map(sources.level_codes, levels).persist())
    sample = np.concatenate(numbers)
    edges = np.quantile(sample, [1 / 3, 2 / 3], method="inverted_cdf")
    edges = np.unique(np.minimum(edges, sample[sample < sample.max()].max()))
    # As few figures as tell the edges apart, but never a rounded year.
    digits = next(d for d in range(3, 18) if len({f"{e:.{d}g}" for e in edges}) == len(edges))
    ends = [f"{e:.{max(digits, len(str(int(abs(e)))))}g}" for e in edges]
    names = [f"up to {ends[0]}", *[f"over {ends[0]} to {ends[-1]}"] * (len(ends) - 1)]
    return Grouping(name, [*names, f"over {ends[-1]}"], values.map(_binned, edges).persist())


def _crossed(first: Array, second: Array, count: int) -> Array:
    return first * count + second


def _renumbered(codes: Array, used: Array) -> Array:
    return np.searchsorted(used, codes)


def cross(groupings: Sequence[Grouping]) -> tuple[pd.Index, Partitions[Array]]:
    """The combinations of levels that occur, and each row's."""
    first, *others = groupings
    if not others:
        return pd.Index(first.levels, name=first.name), first.codes
    codes, places = first.codes, [np.arange(len(first.levels))]
    for other in others:
        codes = codes.map(_crossed, other.codes, len(other.levels))
        used = np.unique(np.concatenate(codes.gather(np.unique)))
        if len(used) > MAX_CELLS:
            raise EstimationError(
                f"by gives over {MAX_CELLS:,} subgroups, which is the limit. Cross fewer columns, "
                "or merge their levels."
            )
        earlier, last = np.divmod(used, len(other.levels))
        codes, places = codes.map(_renumbered, used), [*(each[earlier] for each in places), last]
    levels, names = [each.levels for each in groupings], [each.name for each in groupings]
    return pd.MultiIndex(levels, places, names=names), codes
