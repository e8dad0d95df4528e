"""Read the caller's data as one frame with gaps, or as the frames of another imputer."""

from collections.abc import Iterable, Iterator, Mapping, ValuesView
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from .._data.reading.frames import as_frame, column_names, find_column, is_lazy
from .._data.reading.rows import Request
from .._utils.limits import max_design_bytes

USUAL_IMPUTATIONS = 20
MOST_IMPUTATIONS = 1000  # far beyond any use; each keeps a copy of the rows
_NUMBERING = (".imp", "_mi_m", "_Imputation_", "Imputation_")  # in R's mice, Stata, SAS and SPSS
_BURN_IN, _SPACING = 10, 4  # cycles of a MICEData, as statsmodels' own MICE runs it


def read_frames(data: Any, n_imputations: int | None) -> list[pd.DataFrame]:
    """An iterator need not end, so it gives only `n_imputations` frames if that is set."""
    if hasattr(data, "update_all"):
        data, n_imputations = _cycles(data), n_imputations or USUAL_IMPUTATIONS
    if isinstance(data, Mapping) and all(hasattr(each, "columns") for each in data.values()):
        data = list(data.items())
    elif type(data).__name__.endswith("GroupBy") and not is_lazy(data):
        data = list(data)
    elif not isinstance(data, list | tuple | Iterator | ValuesView):
        frame = _in_memory(data)
        names = [name for name in _NUMBERING if name in column_names(frame)]
        if not names:
            return [frame]
        data = list(frame.groupby(find_column(frame, names[0], "data").to_numpy()))
    if isinstance(data, Iterator):
        data = _copied(islice(data, n_imputations))
    numbered = list(map(_numbered, data))
    frames = [frame for _, frame in numbered]
    zero = next((k for k, (key, _) in enumerate(numbered) if _is_zero(key)), None)
    if len(frames) > 1 and zero is not None and _is_original(frames[zero], frames[zero - 1]):
        del frames[zero]
    if len(frames) < 2:
        raise ValueError(
            f"data lists {len(frames)} completed frame(s), and pooling needs at least 2: a single "
            "imputation treats guesses as data. Pass more, or pass the frame with its gaps."
        )
    return frames


def _in_memory(data: Any) -> pd.DataFrame:
    if is_lazy(data):
        raise ValueError("fit_imputed does not support a Dask DataFrame. Pass data.compute().")
    return as_frame(data)


def _numbered(item: Any) -> tuple[Any, pd.DataFrame]:
    """Grouping gives each frame with its key."""
    key, frame = item if isinstance(item, tuple) and len(item) == 2 else (None, item)
    return key, _in_memory(frame)


def _is_zero(key: Any) -> bool:
    """polars gives each group's key as a tuple, and the groups in any order."""
    (number, *others) = key if isinstance(key, tuple) else (key,)
    return not others and number in (0, "0", b"0")


def _is_original(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Other programs list the data with its gaps as imputation 0."""
    return first.shape == second.shape and bool(first.count().sum() < second.count().sum())


def _cycles(imputer: Any) -> Iterator[pd.DataFrame]:
    imputer.update_all(_BURN_IN)
    while True:
        imputer.update_all(_SPACING)
        yield imputer.data


def _copied(items: Iterable[Any]) -> Iterator[tuple[Any, pd.DataFrame]]:
    """An imputer may fill the same frame again for its next draw."""
    for count, (key, frame) in enumerate(map(_numbered, items)):
        if count >= min(MOST_IMPUTATIONS, max_design_bytes() / frame.memory_usage().sum()):
            raise ValueError(
                f"data is an iterator that has not ended after {count:,} frames, which is the "
                "limit. Pass n_imputations= to say how many to take."
            )
        yield key, frame.copy()


def refuse_stacked(frame: pd.DataFrame, request: Request, outcomes: Iterable[str]) -> None:
    """Copies of one data set under a name that `read_frames` does not know, or under none.

    Each visit, told by its time or else by its outcome, then comes a multiple of m times.
    """
    sources = [request.variables[name] for name in outcomes]
    sources = sources if request.time is None else [request.time]
    columns = [find_column(frame, request.groups, "groups")]
    columns += [find_column(frame, source, "time") for source in sources]
    codes = pd.DataFrame(np.transpose([pd.factorize(column)[0] for column in columns]))
    counts = codes[codes.min(axis=1) >= 0].value_counts()
    # One outcome in all of a subject's rows would look the same.
    if (copies := np.gcd.reduce(counts.to_numpy())) > 1 and len(counts) > codes[0].nunique():
        raise ValueError(
            f"Every visit is in the data {copies} times. If those are completed frames stacked "
            "in one, pass them as a list, or as data.groupby() of the column that numbers them."
        )
