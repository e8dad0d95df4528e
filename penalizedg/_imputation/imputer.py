"""From one frame with gaps to completed copies of it: what is imputed, and from which rows.

Every imputed value is one that the column already holds, so it keeps its type and its range.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._data.build import Dataset, Specification, build_dataset, with_flags
from .._data.design import Design
from .._data.formula.factors import bare_column
from .._data.gaps import doubts_about_gaps, never_imputed, open_gaps
from .._data.order import by_data
from .._data.panel import Panel
from .._data.reading.cleaning import cleaned, is_absent
from .._data.reading.frames import find_column
from .._data.reading.rows import inside_subset
from .._utils.checks import Array, python_value
from .._utils.limits import check_imputations
from .._utils.partitions import Partitions
from .._utils.workers import Workers
from . import tuning
from .branching import branches
from .chained import Chain, Covariate
from .matching import Scales, features
from .sources import refuse_stacked


class Imputer:
    """`filled` counts each covariate's imputed rows, and `findings` tell of gaps that stay."""

    def __init__(self, frame: pd.DataFrame, spec: Specification) -> None:
        self._frame, self._request = frame, with_flags(Partitions([frame]), spec)
        self._inside = inside_subset(frame, self._request)
        outcomes = spec.factors[spec.formulas.outcome].variables
        refuse_stacked(frame, self._request, outcomes)
        # The treatment is known only once a design is, and that takes complete rows.
        pilot = self._pilot(spec, set(outcomes))
        fixed = never_imputed(pilot.design)
        if any(is_absent(self._column(name)).any() for name in fixed):
            pilot = self._pilot(spec, fixed)
        self.findings = doubts_about_gaps(frame, self._request, fixed)
        self.specification = spec.with_columns(self._stand_ins)
        pilot = _in_order(pilot, self._stand_ins)
        self._design, (self._panel,) = pilot.design, pilot.panels.parts
        self._arms, used = _cells(self._design, self._panel), self._panel.source_rows
        counts = {name: int(np.sum(each[used] != used)) for name, each in self._stand_ins.items()}
        self.filled = {k: n for k, n in sorted(counts.items(), key=lambda item: item[1]) if n}
        self._sources: dict[str, Array] = {}
        self._covariates = {name: self._covariate(name) for name in self.filled}
        self._drawn = {
            name: each for name, each in self._covariates.items() if not each.known.all()
        }
        names = [name for name in self._request.variables if name not in {*fixed, *self._drawn}]
        self._chain = self._chained({name: pilot.source.column(name).parts[0] for name in names})

    def _chained(self, columns: dict[str, pd.Series]) -> Chain:
        """`columns` are the covariates that need no draw. In small data, those do not bend."""
        for name in columns.keys() & self._covariates.keys():  # known from the unit's other rows
            columns[name] = self._observed(name).loc[self._rows_of(name, slice(None))]
        factors = {name for name, values in columns.items() if self._is_factor(name, values)}
        factors |= {name for name, each in self._drawn.items() if each.scales is None}
        complete = {name: self._features(name, values) for name, values in columns.items()}
        if self._panel.n_rows < tuning.ROWS_PER_FEATURE * sum(map(len, complete.values())):
            complete = {k: bends if k in factors else bends[:1] for k, bends in complete.items()}
        design, names = self._design, {*complete, *self._drawn}
        terms = [
            [name for name in design.variables([k]) if name in names]
            for k in range(len(design.columns))
        ]
        return Chain(self._panel, design.link, self._arms, complete, self._drawn, terms, factors)

    def _column(self, name: str) -> pd.Series:
        return find_column(self._frame, self._request.variables[name], "The formula")

    def _observed(self, name: str) -> pd.Series:
        """The cleaned values within the subset, under their rows' positions."""
        column, is_flag = self._column(name), name in self._request.flags
        rows = np.flatnonzero(self._inside & ~is_absent(column, is_flag))
        if not len(rows):
            raise _too_few(name, "no value at all")
        observed = cleaned(column.take(rows), is_flag).set_axis(rows)
        if len(rows) >= tuning.DONORS and observed.nunique() == 1:
            raise ValueError(
                f"{name!r} is {python_value(observed.iloc[0])!r} wherever it is known, so every "
                "gap would get that value. If a blank means no, fill it in, as with fillna(0). "
                "Otherwise take it out of the formula."
            )
        return observed

    def _middling(self, name: str, gaps: Array) -> Array:
        """Rows to take the values from. Gaps take middling ones, where no transform fails."""
        observed, rows = self._observed(name), np.arange(len(gaps))
        usual = observed.index.to_numpy()
        if observed.dtype.kind in "if":
            usual = usual[np.argsort(observed.to_numpy(), kind="stable")]
            usual = usual[len(usual) // 4 : 1 + 3 * len(usual) // 4]
        rows[gaps] = usual[np.linspace(0, len(usual) - 1, gaps.sum()).astype(int)]
        return rows

    def _taking(self, rows: dict[str, Array]) -> pd.DataFrame:
        frame = self._frame.copy(deep=False)
        for name, taken in rows.items():
            frame[name] = self._column(name).array.take(taken)
        return frame

    def _pilot(self, spec: Specification, fixed: set[str]) -> Dataset:
        """The rows that will be used, in order, with their treatments and outcomes.

        The others keep their `_stand_ins` for good, so that sample_flow() names the true cause.
        """
        self._stand_ins = {
            name: self._middling(name, hidden & self._inside)
            for name, _, hidden in open_gaps(self._frame, self._request, fixed)
            if (hidden & self._inside).any()
        }
        frames = Partitions[pd.DataFrame]([self._taking(self._stand_ins)])
        return build_dataset(frames, spec.with_columns(self._stand_ins))

    def _is_factor(self, name: str, values: pd.Series) -> bool:
        is_coded = any((bare_column(code) or [None])[0] == name for code in self._design.levels)
        return is_coded or values.dtype.kind not in "ifmM" or values.nunique() <= 2

    def _features(self, name: str, values: pd.Series) -> Array:
        return features(_as_numbers(values), self._is_factor(name, values))

    def _level(self, name: str, observed: pd.Series) -> tuple[Panel | None, Array]:
        """The widest units within which it is constant, and a row with each one's value, or -1."""
        panel, codes = self._panel, pd.Series(pd.factorize(observed)[0], observed.index)
        for role, units in (("cluster", panel.units), ("groups", panel)):
            if (given := getattr(self._request, role)) is None or units.sizes.max() == 1:
                continue
            labels = pd.factorize(find_column(self._frame, given, role))[0]
            by_unit = codes.groupby(labels[codes.index])
            if (by_unit.nunique().drop(-1, errors="ignore") == 1).all():
                used = labels[panel.source_rows[units.starts[:-1]]]
                return units, by_unit.idxmax().reindex(used, fill_value=-1).to_numpy()
        return None, np.where(np.isin(panel.source_rows, observed.index), panel.source_rows, -1)

    def _covariate(self, name: str) -> Covariate:
        observed = self._observed(name)
        units, self._sources[name] = self._level(name, observed)
        known = self._sources[name] >= 0
        strata = self._strata(name, units, known)
        observed = observed.loc[self._sources[name][known]]
        coded, is_factor = self._features(name, observed), self._is_factor(name, observed)
        values = np.zeros((len(coded), len(known)))
        values[:, known] = coded
        scales = None if is_factor else Scales(_as_numbers(observed), coded, np.flatnonzero(known))
        return Covariate(units, known, values, strata, scales)

    def _strata(self, name: str, units: Panel | None, known: Array) -> Array:
        """The arms, unless they change within the units, or are bands or clusters and too small."""
        strata, treatment = self._arms, self._design.treatment
        if known.sum() < tuning.DONORS and not known.all():
            raise _too_few(name, f"only {known.sum()} known value(s) among the rows used")
        if units is not None:
            strata = self._arms[units.starts[:-1]]
            if (units.spread(strata) != self._arms).any():
                return 0 * strata
        counts = {k: int(np.sum(known & (strata == k))) for k in np.unique(strata[~known])}
        if treatment.kind == "dose" or (units is not None and units is not self._panel):
            least = tuning.LEAST_IN_BAND if treatment.kind == "dose" else tuning.DONORS
            return strata if all(count >= least for count in counts.values()) else 0 * strata
        for k, count in counts.items():
            if count < tuning.DONORS:
                where = f"{treatment.name} is {treatment.labels[k]}"
                raise _too_few(name, f"only {count} known value(s) where {where}")
        return strata

    def _rows_of(self, name: str, donors: Array | slice) -> Array:
        """For each row used, the frame's row whose value it takes."""
        units, taken = self._covariates[name].units, self._sources[name][donors]
        return taken if units is None else units.spread(taken)

    def draw(self, count: int, rng: np.random.Generator, workers: Workers) -> list[pd.DataFrame]:
        check_imputations(count, *self._panel.columns.shape)
        return [self._completed(donors) for donors in branches(self._chain, count, rng, workers)]

    def _completed(self, drawn: list[Array]) -> pd.DataFrame:
        donors = dict(zip(self._drawn, drawn, strict=True))
        rows = {name: taken.copy() for name, taken in self._stand_ins.items()}
        for name in self._covariates:
            rows[name][self._panel.source_rows] = self._rows_of(name, donors.get(name, slice(None)))
        return self._taking(rows)


def _as_numbers(values: pd.Series) -> pd.Series:
    """Dates and durations in seconds."""
    return (values - values.min()).dt.total_seconds() if values.dtype.kind in "mM" else values


def _arms(design: Design, panel: Panel) -> Array:
    """Each row's arm, or its third of the doses."""
    if design.treatment.kind != "dose":
        return (np.arange(1, len(panel.treatment) + 1) @ panel.treatment).round().astype(int)
    doses = panel.treatment[0]
    return np.searchsorted(np.unique(np.quantile(doses, [1 / 3, 2 / 3])), doses)


def _cells(design: Design, panel: Panel) -> Array:
    """The `_arms`, each split by those of any instrument."""
    arms = _arms(design, panel)
    if design.instrument is None:
        return arms
    return arms + (1 + arms.max()) * _arms(design.assigned, panel.assigned())


def _too_few(name: str, what: str) -> ValueError:
    return ValueError(
        f"{name!r} has {what}, so there is nothing to impute it from: that takes "
        f"{tuning.DONORS} in each arm. Take it out of the formula, or pass frames that another "
        "imputer has completed."
    )


def _in_order(pilot: Dataset, stand_ins: dict[str, Array]) -> Dataset:
    """With its subjects sorted by what is known of them, so that no draw depends on labels."""
    design, (panel,) = pilot.design, pilot.panels.parts
    known, rows = panel.columns.copy(), panel.source_rows
    for k, values in enumerate(known):
        taken = [stand_ins[name][rows] for name in design.variables([k]) if name in stand_ins]
        is_gap = np.any(np.reshape(taken, (len(taken), len(rows))) != rows, axis=0)
        values[is_gap] = 0 if is_gap.all() else values[~is_gap].mean()
    panel = panel.take_subjects(by_data(replace(panel, columns=known, clusters=None)))
    if panel.clusters is not None:
        clusters = pd.factorize(panel.clusters[panel.starts[:-1]])[0]
        panel = panel.take_subjects(np.argsort(clusters, kind="stable"))
        panel = replace(panel, clusters=pd.factorize(panel.clusters)[0])
    return pilot.with_panels(Partitions([panel]))
