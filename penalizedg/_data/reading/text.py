"""Text as exports leave it: padded, blank, in bytes, or standing for a missing value."""

import unicodedata
from collections.abc import Iterable
from itertools import filterfalse, islice
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from ..._utils.checks import Array, quoted

# What programs write for a missing value. "NA" and "None" are also ordinary labels.
PLACEHOLDERS = ("nan", "<na>", "nat", "n/a", "#n/a", "null", ".", "?")
# The NUL of fixed-width files, the byte-order mark and the zero-width space.
_INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b"))
# U+3000 is the last of Unicode's spaces.
PADDING = "".join([*filter(str.isspace, map(chr, range(0x3001))), *map(chr, _INVISIBLE)])


def may_hold_text(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.categories.dtype.kind in "OSU"
    return column.dtype.kind in "OSU" and not isinstance(column.dtype, pd.PeriodDtype)


def decode(value: Any) -> Any:
    """Bytes as text, without the padding of a file of fixed widths."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode().rstrip()
    except UnicodeDecodeError as error:
        raise ValueError(
            f"The data hold the bytes {value!r}, which are not UTF-8. Read the file with its "
            "encoding, as in pd.read_sas(..., encoding='latin-1')."
        ) from error


def loosely(label: Any) -> str:
    """What is left of a label without its case, its spacing and its Unicode form."""
    visible = str(decode(label)).translate(_INVISIBLE)
    return " ".join(unicodedata.normalize("NFKC", visible).casefold().split())


def is_blank(label: Any) -> bool:
    return isinstance(label, str | bytes) and not decode(label).strip(PADDING)


def factorize(column: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's place among the distinct values, or -1. Categories keep their order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), column.cat.categories
    try:
        return column.factorize()
    except (TypeError, NotImplementedError) as error:
        refuse_stata_missing(column.name, column)
        raise ValueError(
            f"{column.name!r} holds lists or records; give each of their parts its own column."
        ) from error


def blank_rows(column: pd.Series) -> Array:
    if may_hold_text(column):
        codes, labels = factorize(column)
        if any(blank := [is_blank(label) for label in labels.tolist()]):
            return np.array([*blank, False])[codes]
    return np.zeros(len(column), dtype=bool)


def first_labels(column: pd.Series) -> set[Any]:
    """Two of the labels that are not blank, or all if there are fewer."""
    codes, labels = factorize(column)
    used = labels[pd.unique(codes[codes >= 0])]
    return set(islice(filterfalse(is_blank, used), 2))


def without_bytes(column: pd.Series) -> pd.Series:
    """The column with any bytes decoded."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if not may_hold_text(column) or isinstance(column.dtype, pd.StringDtype):
        return column
    kind = types.infer_dtype(column.cat.categories if categorical else column)
    if kind not in ("bytes", "mixed", "mixed-integer"):
        return column
    codes, labels = factorize(column)
    if not any(isinstance(label, bytes) for label in labels):
        return column
    texts = np.fromiter((*map(decode, labels), None), object)
    dtype = pd.CategoricalDtype(pd.unique(texts[:-1])) if categorical else object
    return pd.Series(texts[codes], column.index, dtype, column.name)


def refuse_stata_missing(name: Any, values: Iterable[Any]) -> None:
    if found := {str(value) for value in values if isinstance(value, StataMissingValue)}:
        raise ValueError(
            f"{name!r} holds Stata's missing-value objects ({quoted(sorted(found))}). Read the "
            "file with convert_missing=False, or replace each StataMissingValue with NaN."
        )
