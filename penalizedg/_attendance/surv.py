"""Read ``Surv(time, status)`` or ``Surv(start, stop, status)`` as a row for each period."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.formula.factors import Categories, Factor, evaluate, read_factor
from .._data.formula.syntax import UnreadableError, split_sides, syntax_tree
from .._data.inputs import formula_variables
from .._data.reading import frames
from .._data.reading.cleaning import complete_rows, is_absent
from .._data.reading.containers import table_columns
from .._data.reading.frames import find_column
from .._data.reading.times import as_times, time_unit
from .._study.timeline import Periods
from .._utils.checks import Array, is_number, quoted
from .endings import EVENT, death_flags
from .periods import Spells, check_spells, cut, usual_width

_ADDED = ("subject", "period", "elapsed", "log_elapsed", "time_at_risk", "event", "death", "weight")
_COLUMNS = ("groups", "subset", "weights", "cluster", "treatment", "propensity_scores", "dep_data")
_IMPLIED = ("time", "exposure", "offset")


class Call(NamedTuple):
    """A constructor's formula, each version of its data, and its other arguments by name."""

    formula: str
    data: list[Any]
    arguments: dict[str, Any]


def _surv_arguments(formula: Any) -> list[str] | None:
    left = split_sides(formula)[0] if isinstance(formula, str) else ""
    if not left.replace(" ", "").startswith("Surv("):
        return None
    try:
        call = syntax_tree(left)
    except UnreadableError:
        call = None
    if not isinstance(call, ast.Call) or call.keywords or len(call.args) not in (2, 3):
        raise ValueError(f"Write Surv(time, status) or Surv(start, stop, status); got {left}.")
    return [ast.get_source_segment(left, each) or "" for each in call.args]


def _values(factor: Factor, frame: pd.DataFrame) -> Any:
    """On the rows that have its variables, which it also marks."""
    variables = {name: find_column(frame, name, "Surv()") for name in factor.variables}
    is_known, variables = complete_rows(variables, len(frame))
    return is_known, evaluate(factor, variables) if is_known.any() else np.empty((0, 1))


def _times(factor: Factor, frame: pd.DataFrame) -> tuple[Array, bool]:
    """NaN where they are missing; and whether they are dates, which then count in days."""
    times = np.full(len(frame), np.nan)
    if not factor.is_column:
        is_known, found = _values(factor, frame)
        times[is_known] = np.asarray(found, float)[:, 0]
        return times, False
    column = find_column(frame, factor.variables[0], "Surv()")
    times[~is_absent(column)] = as_times(present := column[~is_absent(column)])
    if np.isinf(times).any():
        raise ValueError(f"{factor.code!r} is infinite. Give the time at which follow-up ended.")
    return times, bool(len(present)) and time_unit(present) == "dates"


def _statuses(factor: Factor, frame: pd.DataFrame) -> Array:
    status, (is_known, found) = np.full(len(frame), np.nan), _values(factor, frame)
    values = found.levels if isinstance(found, Categories) else np.unique(found).tolist()
    if set(values) <= {0, 1}:
        status[is_known] = (
            np.array(values)[found.codes] if isinstance(found, Categories) else found[:, 0]
        )
        return status
    example = values[-1] if isinstance(values[-1], str) else float(values[-1])
    raise ValueError(
        f"The status in Surv() must be 1 for the event and 0 for none, but {factor.code!r} holds "
        f"{quoted(values, 5)}. Say which is the event, as in {factor.code} == "
        f"{f'{example:g}' if is_number(example) else repr(example)}, and pass any competing one as "
        "death=."
    )


@dataclass(frozen=True, eq=False)
class _Reader:
    """What cuts any frame of whole subjects. `names` has those of the added columns.

    `watched` are the variables that may be the treatment. Without a `period`, it only reads.
    """

    factors: list[Factor]
    names: dict[str, str]
    arguments: dict[str, Any]
    watched: list[str]
    periods: Periods | None = None

    def spells(self, frame: pd.DataFrame) -> tuple[Spells, Array]:
        """Those with a subject and their times, and every row's status."""
        *times, status = self.factors
        stop, is_date = _times(times[-1], frame)
        start, from_date = _times(times[0], frame) if times[1:] else (np.zeros(len(frame)), False)
        if is_date != from_date:
            raise ValueError(
                "In Surv(), a date needs another to count from, as in Surv(entry, exit, status). "
                "Otherwise give both times as numbers."
            )
        subjects = np.arange(len(frame))
        if (groups := self.arguments["groups"]) is not None:
            ids = find_column(frame, groups, "groups")
            subjects = np.where(is_absent(ids, True), -1, pd.factorize(ids)[0])
        rows = np.flatnonzero(~np.isnan(start + stop) & (subjects >= 0))
        rows = rows[np.lexsort((stop[rows], start[rows], subjects[rows]))]
        subjects, start, stop = subjects[rows], start[rows], stop[rows]
        if is_date:  # each subject's time counts from their own entry
            entry = start[np.searchsorted(subjects, subjects)]
            start, stop = start - entry, stop - entry
        changes = np.zeros(len(rows), dtype=bool)
        for name in self.watched:
            codes, values = pd.factorize(find_column(frame, name, "The formula").take(rows))
            if len(values) <= 2 or len(self.watched) == 1:
                changes |= np.diff(codes, prepend=-1) != 0
        spells = Spells(rows, subjects, start, stop, changes)
        check_spells(spells, frame.index.to_numpy())
        return spells, _statuses(status, frame)

    def extent(self, frame: pd.DataFrame) -> pd.DataFrame:
        """One row of what the default period goes by."""
        spells, status = self.spells(frame)
        times, is_later = (
            np.append(spells.start, spells.stop),
            np.diff(spells.subjects, prepend=-1) == 0,
        )
        facts = {
            "first": times.min(initial=np.inf),
            "last": times.max(initial=-np.inf),
            "events": np.nansum(status),
            "fractions": np.mean(times % 1 > 0) if len(times) else 0,
            "change": pd.Series(spells.start[spells.changes & is_later]).median(),
        }
        return pd.DataFrame(facts, [0], dtype=float)

    def periods_of(self, frame: pd.DataFrame, first_id: int = 0) -> tuple[pd.DataFrame, Array]:
        """The new rows, and the frame's row that each repeats.

        A row without its times stays as one without an outcome, so that it is counted as left out.
        """
        assert self.periods is not None
        (spells, status), (width, origin, *_) = self.spells(frame), self.periods
        found, names = cut(spells, width, origin), self.names
        undated = np.setdiff1d(np.arange(len(frame)), spells.rows)
        _refuse_later_spells(spells, status, frame.index.to_numpy())
        died = death_flags(frame, self.arguments["death"])
        event = np.where(found.ends < 0, 0 * status[found.repeats], status[found.ends])
        added = {
            "period": found.number + 1.0,
            "elapsed": found.elapsed,
            "log_elapsed": np.log(found.elapsed - min(origin, 0)),
            "time_at_risk": found.at_risk,
            "event": event,
            "death": (found.ends >= 0) & died[found.ends],
        }
        if self.arguments["link"] == "identity":  # without an offset, part of a period weighs less
            added["weight"] = np.where((event == 1) | added["death"], 1, found.at_risk / width)
            if (weights := self.arguments["weights"]) is not None:
                added["weight"] *= find_column(frame, weights, "weights").to_numpy(float)[
                    found.repeats
                ]
        repeats = np.append(found.repeats, undated)
        columns = {
            names[k]: np.append(v, np.full(len(undated), False if k == "death" else np.nan))
            for k, v in added.items()
        }
        if self.arguments["groups"] is None:
            columns[names["subject"]] = first_id + repeats
        return frame.take(repeats).assign(**columns), repeats

    def of_partition(self, frame: pd.DataFrame, partition_info: Any = None) -> pd.DataFrame:
        number = 0 if partition_info is None else partition_info["number"]
        return self.periods_of(frame, number << 32)[0]


def _refuse_later_spells(spells: Spells, status: Array, labels: Array) -> None:
    is_followed = np.diff(spells.subjects, append=-1) == 0
    if (is_early := (status[spells.rows] == 1) & is_followed).any():
        raise ValueError(
            f"{is_early.sum():,} row(s), such as {quoted(labels[spells.rows[is_early]], 3)}, have "
            "the event before their subject's last spell. Surv() is for an event that ends "
            "follow-up: keep the rows up to the first. For the rate of a recurrent event, fit "
            "'status ~ ...' with link='log', exposure= and outcome_type='repeated'."
        )


def _repeated(value: Any, frame: pd.DataFrame, repeats: Array, role: str) -> Any:
    """An argument for the new rows, if it has a value for each of the `frame`'s."""
    if isinstance(value, Mapping):
        return {key: _repeated(each, frame, repeats, role) for key, each in value.items()}
    if (columns := table_columns(value)) is not None and len(columns) > 1:
        return pd.DataFrame(
            {k: _repeated(each, frame, repeats, role).array for k, each in columns},
            frame.index[repeats],
        )
    if np.ndim(value) == 2 and np.shape(value)[1] > 1:
        return np.asarray(value)[repeats]
    is_labels = role == "subset" and np.asarray(value).dtype.kind not in "bO"
    if (
        not np.ndim(value)
        or is_labels
        or (len(value) != len(frame) and not isinstance(value, pd.Series))
    ):
        return value
    return find_column(frame, value, role).take(repeats).set_axis(frame.index[repeats])


def _new_name(name: str, taken: list[Any]) -> str:
    return _new_name(f"{name}_", taken) if name in taken else name


def _periods(extent: pd.DataFrame, reader: _Reader, codes: list[str]) -> Periods:
    period, names = reader.arguments["period"], reader.names
    first, last = extent["first"].min(), extent["last"].max()
    if not last > first:
        raise ValueError(f"Surv({', '.join(codes)}) has no time at risk.")
    if isinstance(period, pd.Timedelta | np.timedelta64) or hasattr(period, "total_seconds"):
        period = pd.Timedelta(period) / pd.Timedelta(days=1)
    if period is None:
        changes, is_whole = extent["change"].dropna(), not extent["fractions"].any()
        wait = max(changes.mean() - first, 1e-300) if len(changes) else np.inf
        period = usual_width(last - first, extent["events"].sum(), is_whole, wait)
    elif not (is_number(period) and 0 < period < np.inf):
        raise ValueError(f"period must be a positive number in the time's units; got {period!r}.")
    added = (names["elapsed"], names["log_elapsed"])
    *start, stop, status = (factor.variables for factor in reader.factors)
    ending = [name for name in (*stop, *status) if not start or name not in start[0]]
    origin = float(np.floor(first / period + 1e-9) * period)
    return Periods(float(period), origin, codes[-2], added, (*ending, names["time_at_risk"]))


def _with_own_columns(data: Any, variables: dict[str, Any]) -> Any:
    """With the variables that the caller had beside the frame."""
    if frames.is_lazy(data):
        return data
    frame = frames.as_frame(data)
    beside = {name: v for name, v in variables.items() if not isinstance(v, str)}
    return frame.assign(**{k: find_column(frame, v, k).array for k, v in beside.items()})


def read_surv(model: Call, namespace: Any) -> Call:
    """The same model for a row in each period. Any other formula only gets its default link."""
    formula, data, given = model
    if (codes := _surv_arguments(formula)) is None:
        if given.get("period") is not None:
            raise ValueError("period= goes with Surv(time, status) on the left of the formula.")
        return Call(formula, data, {**given, "link": given["link"] or "identity"})
    if implied := [name for name in _IMPLIED if given[name] is not None]:
        raise ValueError(f"Surv() says when subjects were at risk, so leave {implied[0]}= out.")
    if given["outcome_type"] not in (None, EVENT):
        raise ValueError("Surv() is for an event that ends follow-up, so leave outcome_type= out.")
    given, right = {**given, "link": given["link"] or "log"}, split_sides(formula)[1]
    sample = data[0]._meta if frames.is_lazy(data[0]) else frames.as_frame(data[0])
    taken = frames.column_names(sample)
    names = {name: _new_name(name, taken) for name in _ADDED}
    stand_ins = sample.assign(**dict.fromkeys(names.values(), 0.0))
    wrapped = " + ".join(f"I({code})" for code in codes)
    variables = formula_variables(f"{names['event']} ~ {wrapped}", None, stand_ins, namespace)[2]
    covariates = formula_variables(
        f"{names['event']} ~ {right}", given["propensity"], stand_ins, namespace
    )[2]
    data = [_with_own_columns(each, variables | covariates) for each in data]
    factors = [
        read_factor(code, [*taken, *variables], namespace, lambda _: False) for code in codes
    ]
    if late := [name for each in factors[-2:] for name in each.variables if name in covariates]:
        raise ValueError(
            f"{late[0]!r} is part of the outcome, so it cannot be a covariate. For an effect that "
            f"changes over time, make {names['elapsed']!r} a candidate."
        )
    if factors[-1].is_column and codes[-1].isidentifier():
        names["event"] = codes[-1]
    if isinstance(given["death"], str):
        names["death"] = given["death"]
    watched = [name for name in covariates if name not in stand_ins.columns[len(taken) :]]
    is_named = isinstance(given["treatment"], str) and given["treatment"] in watched
    reader = _Reader(factors, names, given, [given["treatment"]] if is_named else watched)
    cut_data, arguments, periods = (_on_dask if frames.is_lazy(data[0]) else _in_memory)(
        reader, data, codes
    )
    arguments |= {"time": names["period"], "outcome_type": EVENT, "periods": periods}
    arguments["death"] = None if given["death"] is None else names["death"]
    arguments["groups"] = names["subject"] if given["groups"] is None else arguments["groups"]
    if given["link"] == "identity":
        arguments["weights"] = names["weight"]
    else:
        arguments["exposure"] = names["time_at_risk"]
    return Call(f"{names['event']} ~ {right} + {' + '.join(periods.columns)}", cut_data, arguments)


def _in_memory(
    reader: _Reader, data: list[Any], codes: list[str]
) -> tuple[list[Any], dict[str, Any], Periods]:
    given = reader.arguments
    periods = _periods(reader.extent(data[0]), reader, codes)
    found = [replace(reader, periods=periods).periods_of(frame) for frame in data]
    columns = {name: _repeated(given[name], data[0], found[0][1], name) for name in _COLUMNS}
    return [frame for frame, _ in found], given | columns, periods


def _on_dask(
    reader: _Reader, data: list[Any], codes: list[str]
) -> tuple[list[Any], dict[str, Any], Periods]:
    given, (frame,) = reader.arguments, data
    if given["groups"] is not None:
        frame = frame.shuffle(on=given["groups"])
    extent = frame.map_partitions(reader.extent, meta=reader.extent(frame._meta)).compute()
    reader = replace(reader, periods=(periods := _periods(extent, reader, codes)))
    frame = frame.map_partitions(reader.of_partition, meta=reader.of_partition(frame._meta))
    return [frame.clear_divisions()], dict(given), periods


def _numbered(frame: pd.DataFrame, name: str, partition_info: Any = None) -> pd.DataFrame:
    first = 0 if partition_info is None else partition_info["number"] << 32
    return frame.assign(**{name: first + np.arange(len(frame))})


def with_subjects(model: Call) -> Call:
    """Without `groups`, each row is a subject."""
    formula, data, given = model
    if given["groups"] is not None:
        return model
    if frames.is_lazy(data[0]):
        name = _new_name("subject", list(data[0].columns))
        return Call(formula, [data[0].map_partitions(_numbered, name)], {**given, "groups": name})
    if given["time"] is not None:
        raise ValueError(
            "time= orders a subject's rows, so it needs groups=. For a time to an event, write "
            "Surv(time, status) on the left of the formula."
        )
    groups = np.arange(len(frames.as_frame(data[0])))
    return Call(formula, data, {**given, "groups": groups})
