"""Check that the caller's completed frames are versions of one data set."""

from typing import Any

import numpy as np
import pandas as pd

from .._data.build import Dataset
from .._data.gaps import never_imputed
from .._data.reading.frames import find_column
from .._data.reading.rows import Request
from .._utils.checks import Array, python_value, quoted

_ROUNDING = 1e-9  # of a stored value, whose spread is 1: what a file of text may have cost it


def _holds_text(column: pd.Series) -> bool:
    return any(isinstance(value, str | bytes) for value in column.dropna().iloc[:1])


def _keys(frame: pd.DataFrame, first: pd.DataFrame, request: Request, k: int) -> list[pd.Series]:
    """What tells the rows apart. With no time, that is a shared index, or else their order."""
    try:
        for name, source in request.variables.items():
            ours, theirs = (find_column(each, source, "The formula") for each in (first, frame))
            if ours.dtype != theirs.dtype and _holds_text(ours) != _holds_text(theirs):
                raise ValueError(f"{name!r} holds text in some frames, and numbers in others.")
        keys = [find_column(frame, request.groups, "groups")]
        if request.time is not None:
            keys.append(find_column(frame, request.time, "time"))
    except ValueError as error:
        raise ValueError(f"In data[{k}]: {error}") from error
    if first.index.is_unique and frame.index.isin(first.index).all():
        return [*keys, pd.Series(first.index.get_indexer(frame.index))]
    return [*keys, pd.Series(np.arange(len(frame)))]


def in_one_order(frames: list[pd.DataFrame], request: Request) -> list[pd.DataFrame]:
    """The frames with the first one's row order and index, to which arrays and Series refer."""
    first, aligned = frames[0], frames[:1]
    wanted = _keys(first, first, request, 0)
    for k, frame in enumerate(frames[1:], 1):
        keys = _keys(frame, first, request, k)
        joined = (pd.concat(pair, ignore_index=True) for pair in zip(wanted, keys, strict=True))
        codes = np.array([pd.factorize(both)[0] for both in joined])
        ours, theirs = np.split(codes, [len(first)], axis=1)
        one, other = np.lexsort(ours[::-1]), np.lexsort(theirs[::-1])
        if not np.array_equal(ours[:-1, one], theirs[:-1, other]):
            raise _other_rows(wanted[0], keys[0], k)
        aligned.append(frame.take(other[np.argsort(one)]).set_axis(first.index))
    return aligned


def _other_rows(ours: pd.Series, theirs: pd.Series, k: int) -> ValueError:
    one, other = ours.value_counts().to_dict(), theirs.value_counts().to_dict()
    odd = [who for who in one | other if one.get(who, 0) != other.get(who, 0)]
    cause = f"their rows of subject {quoted(odd, 3)}" if odd else "the times of the visits"
    return ValueError(
        f"The completed frames must have the same subjects and visits, but data[0] and data[{k}] "
        f"differ in {cause}."
    )


def check_agreement(datasets: list[Dataset]) -> None:
    """Only covariates may differ, and what may be computed from them, such as the weights."""
    design, (first,) = datasets[0].design, datasets[0].panels.parts
    for k, dataset in enumerate(datasets[1:], 1):
        (panel,) = dataset.panels.parts
        if len(rows := np.setxor1d(first.source_rows, panel.source_rows)):
            lacking = [name for name in design.factors if _is_lacking(name, datasets, k, rows)]
            if lacking and not any(design.factors[code].is_column for code in lacking):
                raise ValueError(
                    f"The imputed values leave {quoted(lacking)} undefined in some rows, or a gap "
                    "remains in it. Compute it as a column first, so that it is imputed as one."
                )
            raise ValueError(
                f"Imputations 0 and {k} differ in {len(rows):,} row(s) that only one of them can "
                f"use, because of {quoted(lacking) or 'a weight, a time or an offset'}. Each row "
                "must be complete, with its transforms defined, in all of them or in none."
            )
        ours, theirs = np.argsort(first.source_rows), np.argsort(panel.source_rows)
        for role, name in (("treatment", design.treatment.name), ("outcome", design.outcome.name)):
            gaps = np.abs(getattr(first, role)[..., ours] - getattr(panel, role)[..., theirs])
            if len(odd := ours[np.atleast_2d(gaps > _ROUNDING).any(axis=0)]):
                raise ValueError(
                    f"The {role} {name!r} differs between data[0] and data[{k}] in {len(odd):,} "
                    f"row(s), as for subject {python_value(first.spread(first.subjects)[odd[0]])!r}"
                    ". Only covariates may be imputed: set imputed treatments and outcomes back to "
                    "missing. If the frames' rows are in different orders, pass time=."
                )
        if not np.array_equal(first.clusters, panel.clusters):  # type: ignore[arg-type]
            raise ValueError(f"The clusters differ between data[0] and data[{k}].")


def _is_lacking(code: str, datasets: list[Dataset], k: int, rows: Array) -> bool:
    """Whether a factor is missing in other rows of two sets, or reads other values in `rows`."""
    one, other = (datasets[j].source.frames.parts[0].take(rows) for j in (0, k))
    factor = datasets[0].design.factors[code]
    pairs = ([find_column(each, name, name) for each in (one, other)] for name in factor.variables)
    return any(
        not (x.isna().equals(z.isna()) if factor.is_column else x.equals(z)) for x, z in pairs
    )


def differences(datasets: list[Dataset]) -> dict[str, int]:
    """For each covariate, the rows used in which the sets do not all agree."""
    design, counts = datasets[0].design, {}
    names = {name: None for factor in design.factors.values() for name in factor.variables}
    for name in (name for name in names if name not in never_imputed(design)):
        columns: Any = (each.source.column(name).parts[0].to_numpy() for each in datasets)
        first = next(columns)
        counts[name] = int(np.any([column != first for column in columns], axis=0).sum())
    return {name: count for name, count in counts.items() if count}
