"""The finished recipe of a model: its columns, and the way back to the caller's units."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._study.study import Study
from .._utils.checks import Array, known, quoted
from .._utils.errors import EstimationError
from .._utils.warnings import Finding, InputWarning, warn
from . import new_rows
from .formula.columns import Column
from .formula.derived import Derived, IndexPower, Past, Product, Time
from .formula.factors import (
    Categories,
    Factor,
    Values,
    bare_column,
    evaluate,
    recode,
    undefined_rows,
)
from .links import Link
from .panel import Panel
from .reading import cleaning, frames
from .reading.flow import Flow
from .treatments import Treatment


class Written(NamedTuple):
    """A design's three models as the caller wrote them, on its first `n_columns` columns."""

    n_columns: int
    treatment_free: Array
    blip: Array
    blip_treatments: Array
    propensity: Array


@dataclass(frozen=True, eq=False)
class Design:
    """All that is known about a model's data apart from the rows.

    `columns` matches a panel's columns one for one, and `treatment_free`, `blip` and `propensity`
    say which each model uses. `blip_treatments` says which of `treatment_columns` multiplies each
    blip column. `not_rowwise` lists factors whose value in a row depends on other rows, and
    `varying_weights` a subject whose weights differ. `flow` counts the rows that were left out.
    `two_valued` lists factors, and `ranges` spans each numeric variable. `offsets` has "offset"
    and "exposure" if given, each with its column's name or None. `findings` are doubts about the
    input, which each fit gives as warnings. `flags` names the variables in which blank text is a
    value. `earlier_outcomes` names those that repeat the outcome of an earlier visit, and
    `first_outcomes` those that repeat the first visit's.

    Once a fit has revised the models, `written` has them as they were, and `thin` names the
    columns and levels that it left without an effect of their own. `flexible_blip` has the learned
    columns that join the blip for the averages only. `time` is a column that a fit may learn terms
    of, if the caller gave a time and no formula reads it.
    """

    factors: dict[str, Factor]
    levels: dict[str, list[Any]]
    outcome: Column
    treatment: Treatment
    columns: list[Column]
    treatment_columns: list[Column]
    treatment_free: Array
    blip: Array
    blip_treatments: Array
    propensity: Array
    not_rowwise: list[str]
    n_rows: int
    two_valued: list[str]
    ranges: dict[str, tuple[float, float]]
    weighted: bool
    varying_weights: list[Any]
    link: Link
    offsets: dict[str, Any]
    flow: Flow
    findings: list[Finding]
    written: Written | None = None
    thin: tuple[str, ...] = ()
    flexible_blip: tuple[int, ...] = ()
    time: Time | None = None
    flags: tuple[str, ...] = ()
    earlier_outcomes: tuple[str, ...] = ()
    first_outcomes: tuple[str, ...] = ()
    resolved: Study | None = None
    instrument: Treatment | None = None
    instrument_columns: tuple[Column, ...] = ()

    @property
    def assigned(self) -> Self:
        """With any `instrument` as the treatment, which is what the propensity is then of."""
        if self.instrument is None:
            return self
        columns = {"treatment_columns": list(self.instrument_columns), "instrument_columns": ()}
        return replace(self, treatment=self.instrument, instrument=None, **columns)  # type: ignore[arg-type]

    @property
    def study(self) -> Study:
        """It is `resolved` as soon as the rows are coded, and before any is fitted."""
        return known(self.resolved)

    def with_study(self, **changes: Any) -> Self:
        return replace(self, resolved=replace(self.study, **changes))

    @property
    def n_missing(self) -> int:
        return self.flow.n_missing

    @property
    def n_unweighted(self) -> int:
        return self.flow.n_unweighted

    def learned(self, model: str) -> list[Column]:
        """One column of each term that a fit has learned for this model."""
        columns = (self.columns[k] for k in getattr(self, model))
        derived = (c for c in columns if isinstance(c, Derived) and not isinstance(c, IndexPower))
        return list({column.term: column for column in derived}.values())

    @property
    def past(self) -> list[Past]:
        """What a fit has added of the subjects' earlier visits."""
        return [column for column in self.columns if isinstance(column, Past)]

    @property
    def added_terms(self) -> list[str]:
        return [column.term for column in self.learned("treatment_free")]

    def is_added(self, term: str) -> bool:
        """Whether the package, and not the caller, put this term in a model."""
        if self.resolved is not None and term in self.study.identification.added_terms():
            return True
        return any(c.term == term for c in self.columns if isinstance(c, Past | Derived))

    @property
    def population(self) -> str:
        """Whom the headline average is over."""
        return self.study.identification.population(self)

    @property
    def original(self) -> Written:
        models = (self.treatment_free, self.blip, self.blip_treatments, self.propensity)
        return self.written or Written(len(self.columns), *models)

    def as_written(self) -> Self:
        if self.written is None:
            return self
        models = self.written._asdict()
        columns = self.columns[: models.pop("n_columns")]
        return replace(self, columns=columns, written=None, thin=(), flexible_blip=(), **models)

    def restarted(self) -> Self:
        """The outcome's models as written, beside the present columns and propensity."""
        names = ("treatment_free", "blip", "blip_treatments")
        models = {name: getattr(self.original, name) for name in names}
        return replace(self, thin=(), flexible_blip=(), **models)

    def revised(self, **changes: Any) -> Self:
        return replace(self, written=self.original, **changes)

    def extended(self, added: Iterable[Column], *models: str) -> Self:
        """The design with these columns in each of the `models`; in the blip, for every arm."""
        added = list(dict.fromkeys(added))
        parents = [p for column in added for p in getattr(column, "parents", ())]
        present = set(self.columns)
        columns = [
            *self.columns,
            *(c for c in dict.fromkeys([*parents, *added]) if c not in present),
        ]
        changes: dict[str, Any] = {"columns": columns}
        if (time := self.time) is not None and time in (*parents, *added):
            changes["factors"] = {**self.factors, time.name: Factor(time.name, (time.variable,))}
        for model in models:
            places = getattr(self, model)
            new = np.array([k for k in map(columns.index, added) if k not in places], dtype=int)
            if model == "blip":
                arms = np.arange(len(self.treatment_columns))
                treatments, new = np.tile(arms, len(new)), np.repeat(new, len(arms))
                changes["blip_treatments"] = np.append(self.blip_treatments, treatments)
            changes[model] = np.append(places, new)
        return self.revised(**changes)

    def without_modifiers(self, columns: Any) -> Self:
        kept = ~np.isin(self.blip, columns)
        return self.revised(blip=self.blip[kept], blip_treatments=self.blip_treatments[kept])

    def complete(self, panel: Panel) -> Panel:
        """Give a panel the derived columns that it lacks, and none besides."""
        if len(panel.columns) >= len(self.columns):
            return replace(panel, columns=panel.columns[: len(self.columns)])
        rows = dict(zip(self.columns, panel.columns, strict=False))
        added = self.columns[len(panel.columns) :]
        for column in added:
            if isinstance(column, Time):
                rows[column] = column.of(panel.time)
            elif isinstance(column, Derived):
                rows[column] = column.from_parents(*(rows[parent] for parent in column.parents))
        return replace(panel, columns=np.vstack([panel.columns, *(rows[c] for c in added)]))

    def names(self, positions: Iterable[int]) -> list[str]:
        return [self.columns[k].name for k in positions]

    def unscale(self, positions: Array) -> Array:
        """The matrix that takes one model's coefficients from stored to raw columns."""
        columns = [self.columns[k] for k in positions]
        matrix = np.diag([1 / column.unit for column in columns])
        if columns:  # only a model that starts with an intercept has centred columns
            matrix[0] -= [column.centre / column.unit for column in columns]
        for k, column in enumerate(columns):
            if isinstance(column, Product):  # (x - c)(z - d) = x z - d x - c z + c d
                first, second = column.parents
                matrix[columns.index(first), k] -= second.centre / column.unit
                matrix[columns.index(second), k] -= first.centre / column.unit
                matrix[0, k] += first.centre * second.centre / column.unit
        return matrix

    def raw_columns(self, stored: Array, positions: Array) -> Array:
        """Some of a panel's columns in the caller's units."""
        columns = [self.columns[k] for k in positions]
        units = np.array([column.unit for column in columns])[:, None]
        raw = stored[positions] * units + np.array([c.centre for c in columns])[:, None]
        for row, column in zip(raw, columns, strict=True):
            if isinstance(column, Product):
                parents = np.array([self.columns.index(parent) for parent in column.parents])
                row[:] = self.raw_columns(stored, parents).prod(axis=0)
        return raw

    def aliases(self, position: int) -> set[str]:
        """The names that a modifier's column goes by: its own, its term's and its variable's."""
        column = self.columns[position]
        bare = [(bare_column(code) or (code,))[0] for code in column.codes]
        names = {column.name, ":".join(column.codes), ":".join(bare)}
        prefixes = {self.treatment.name, *(each.name for each in self.treatment_columns)}
        return names | {f"{prefix}:{name}" for prefix in prefixes for name in names}

    def variables(self, positions: Iterable[int]) -> list[str]:
        """The data's columns that these design columns read."""
        codes = (code for k in positions for code in self.columns[k].codes)
        return list(dict.fromkeys(v for code in codes for v in self.factors[code].variables))

    def grid(self, variable: str, positions: Array) -> pd.Index:
        """Values that span a variable of these columns; a CategoricalIndex if it has levels."""
        for code in (code for k in positions for code in self.columns[k].codes):
            if code in self.levels and (self.factors[code].is_column or bare_column(code)):
                return pd.CategoricalIndex(self.levels[code], name=variable)
        if variable not in self.ranges:
            raise EstimationError(
                f"The range of {variable!r} is not known; use get_effect on values of it."
            )
        two_valued = (self.factors[code] for code in self.two_valued)
        if any(factor.is_column and factor.variables == (variable,) for factor in two_valued):
            return pd.CategoricalIndex(self.ranges[variable], name=variable)
        return pd.Index(np.linspace(*self.ranges[variable], 200), name=variable)

    def raw_outcome(self, stored: Array) -> Array:
        return stored * self.outcome.unit + self.outcome.centre

    def conform(self, code: str, values: Values) -> Values:
        """Give a factor's values the type and the levels that it was fitted with."""
        for given in (self.treatment, self.instrument):
            if given is not None and code == given.code and given.kind != "dose":
                return recode(code, values, list(given.levels))
        if code in self.levels:
            return recode(code, values, self.levels[code])
        if isinstance(values, Categories):
            numbers = cleaning.as_numbers(pd.Series(values.levels, name=code))
            return np.append(numbers, np.nan)[values.codes, None]
        return values

    def _evaluated(self, factor: Factor, variables: dict[str, pd.Series]) -> Values:
        if self.time is not None and factor.code == self.time.name:
            return self.time.read(variables[self.time.variable])
        return self.conform(factor.code, evaluate(factor, variables))

    def encode(self, data: Any, positions: Array, treatment: bool = False) -> Array:
        """Stored columns for new rows, then the treatment's if asked; NaN in incomplete rows.

        Covariates that seem coded otherwise than those of the fit get a warning.
        """
        frame = frames.as_frame(data)
        columns = [self.columns[k] for k in positions]
        if treatment:
            columns += self.treatment_columns
        codes, past = (c for k in columns for c in k.codes), {each.name for each in self.past}
        factors = [self.factors[code] for code in dict.fromkeys(codes) if code not in past]
        if relative := [factor.code for factor in factors if factor.code in self.not_rowwise]:
            raise not_rowwise_error(relative[0], "on new data")
        names = dict.fromkeys(name for factor in factors for name in factor.variables)
        if len(absent := [name for name in names if name not in frames.column_names(frame)]) > 1:
            raise ValueError(f"The data lacks {quoted(absent, 30)}, which the model needs.")
        variables = {name: frames.find_column(frame, name, "The model") for name in names}
        keep, complete = cleaning.complete_rows(variables, len(frame), self.flags)
        result = np.full((len(columns), len(frame)), np.nan)
        if keep.any():
            values = {f.code: self._evaluated(f, complete) for f in factors}
            for row, column in zip(result, columns, strict=True):
                row[keep] = column.stored(values)
            for value in values.values():
                result[:, np.flatnonzero(keep)[undefined_rows(value)]] = np.nan
            covariates = {name: complete[name] for name in self.variables(positions)}
            for doubt in new_rows.doubts(covariates, factors, self.ranges, self.two_valued):
                warn(doubt, InputWarning)
        return result


def not_rowwise_error(code: str, where: str) -> EstimationError:
    return EstimationError(
        f"{code!r} depends on the other rows, so it would mean something else {where}. "
        "Use center() or standardize(), or compute it as a column first."
    )
