"""The ids of subjects and of clusters: one spelling for each, and doubts about the rest."""

import numbers

import numpy as np
import pandas as pd
from pandas.api import types

from ..._utils.checks import Array, quoted
from . import text

UNITS = {"groups": "subject", "cluster": "cluster"}  # what each argument's ids stand for


def read_ids(column: pd.Series, unit: str) -> pd.Series:
    """Text ids as sorted categories, without the spaces around them. A blank one is missing."""
    if not text.may_hold_text(column):
        return column
    codes, labels = text.factorize(text.without_bytes(column))
    if types.infer_dtype(labels) == "string":
        labels = labels.str.strip(text.PADDING)
    else:
        text.refuse_stata_missing(column.name, labels)
        if not any(isinstance(label, str) for label in labels):
            return column
        stripped = [v.strip(text.PADDING) if isinstance(v, str) else v for v in labels]
        labels = pd.Index(stripped, dtype=object)
        _refuse_numbers_as_text(column.name, unit, labels[np.unique(codes[codes >= 0])])
    labels = labels.where(labels != "")
    try:
        places, ids = labels.factorize(sort=True)
    except TypeError:  # labels that cannot be compared
        places, ids = labels.factorize()
    values = pd.Categorical.from_codes(np.append(places, -1)[codes], ids, validate=False)
    return pd.Series(values, column.index, name=column.name)


def _refuse_numbers_as_text(name: object, unit: str, labels: pd.Index) -> None:
    plain = {label for label in labels if isinstance(label, numbers.Number)}
    texts = pd.Series([label for label in labels if isinstance(label, str)], dtype=object)
    if len(twins := texts[pd.to_numeric(texts, errors="coerce").isin(plain)]):
        raise ValueError(
            f"{name!r} has the same {unit} as a number and as text, such as {quoted(twins[:3])}, "
            f"which would count as two {unit}s. Convert the whole column to one type."
        )


def loose_ids(labels: pd.Index) -> pd.Index:
    """Text ids without what a spreadsheet or a typist changes: case, leading zeros and ".0"."""
    texts = labels.astype(str).str.lower().str.lstrip("0")
    return texts.str.removesuffix(".0")


def doubts_about_ids(ids: pd.Series, unit: str, time: Array | None = None) -> list[str]:
    """Signs that `ids`, from `read_ids` and complete, split a `unit` or join several."""
    if not len(ids):
        return []
    if ids.dtype.kind == "f":
        exact = 2.0 ** (np.finfo(getattr(ids.dtype, "numpy_dtype", ids.dtype)).nmant + 1)
        if max(ids.max(), -ids.min()) < exact:
            return []
        return [
            f"{ids.name!r} holds ids too long for its floating-point type, so rounding may have "
            f"merged {unit}s. Read the column as text, or with dtype='Int64'."
        ]
    if not isinstance(ids.dtype, pd.CategoricalDtype) or not text.may_hold_text(ids):
        return []
    codes, labels = text.factorize(ids)
    keys, doubts = loose_ids(labels), []
    if len(stand_ins := [k for k in np.flatnonzero(keys.isin(text.PLACEHOLDERS)) if k in codes]):
        doubts.append(
            f"{ids.name!r} has the id {quoted(labels[stand_ins])}, whose rows count as one "
            f"{unit}. If it stands for a missing id, set it to NaN."
        )
    if (twinned := keys.duplicated(keep=False)).any():
        rows = twinned[codes]
        seen = pd.DataFrame({"key": keys[codes[rows]], "id": labels[codes[rows]]})
        if time is not None:  # two ids that are seen at one time are two subjects
            clash = seen.assign(time=time[rows]).duplicated(["key", "time"])
            seen = seen[~seen["key"].isin(seen["key"][clash])]
        seen = seen.drop_duplicates()
        if len(seen := seen[seen.duplicated("key", keep=False)]):
            doubts.append(
                f"{ids.name!r} has ids that differ only in case, leading zeros or '.0', such as "
                f"{quoted(seen['id'][seen['key'] == seen['key'].iloc[0]])}. They count as "
                f"different {unit}s; if they are one, spell them alike."
            )
    return doubts


def cluster_numbers(ids: pd.Series, clusters: pd.Series) -> Array:
    """Each row's cluster as a number, or -1. Every subject must lie in one."""
    (subjects, labels), (codes, names) = pd.factorize(ids), pd.factorize(clusters)
    known, assigned = np.flatnonzero((subjects >= 0) & (codes >= 0)), np.zeros(len(labels), int)
    assigned[subjects[known]] = codes[known]
    if len(split := known[codes[known] != assigned[subjects[known]]]):
        who = subjects[split[0]]
        raise ValueError(
            f"Subject {quoted([labels[who]])} is in more than one cluster of {clusters.name!r}: "
            f"{quoted(names[np.unique(codes[known][subjects[known] == who])])}. Give each subject "
            "one, such as their first. If ids start again in each cluster, join the two in groups=."
        )
    return codes
