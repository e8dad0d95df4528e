"""Average effects of the full model, for everyone or by the levels of some columns."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..._checks.levels import about_time
from ..._data.design import Design
from ..._data.formula.columns import Column
from ..._data.panel import Panel
from ..._data.reading.source import MAX_SUBGROUPS
from ..._methods.base import FullModel, full_model
from ..._snmm.thin import HANDFUL
from ..._stage.stage import Stage
from ..._utils.checks import Array, level_label, quoted
from ..._utils.errors import EstimationError
from ..._utils.limits import MAX_COLUMNS
from ..._utils.linalg import gram, independent_columns
from ..._utils.partitions import Partitions
from ..._utils.threads import single_threaded
from ..._utils.warnings import (
    ExtrapolationWarning,
    Finding,
    SparseModifierWarning,
    remark,
    reported,
    usual_findings,
    warn,
    warning,
)
from ..analysis import Analysis
from ..contrasts import EFFECT_COLUMNS, Contrast, read_contrasts
from ..estimates import Estimates, pooled
from .extrapolation import extrapolation
from .groupings import Grouping, coarse_grouping, cross, read_grouping
from .means import average
from .members import Members

_MISFIT = 0.001  # a sound table of subgroups is then warned of once in a thousand


def has_candidates(design: Design, given: list[Any]) -> bool:
    """Whether each of these columns is, by its name and on its own, a candidate."""
    reads = [design.variables([k]) for k in design.blip]
    return all(not np.ndim(column) and [column] in reads for column in given)


def with_cell_columns(
    design: Design, panels: Partitions[Panel], cells: Grouping
) -> tuple[Design, Partitions[Panel]]:
    """Add to F and to the blip what they lack for each cell to have an effect of its own."""
    blip = np.unique(design.blip)
    is_new = independent_columns(
        panels.total(_indicator_products, cells.codes, blip, len(cells.levels))
    )
    if not (new := (1 + np.flatnonzero(is_new[len(blip) :])).tolist()):
        return design, panels
    return _with_factor(design, cells, new), panels.map(_with_indicators, cells.codes, new)


def with_cells(stage: Stage, cells: Grouping) -> Stage:
    design, panels = with_cell_columns(stage.design, stage.products.panels, cells)
    return stage if design is stage.design else stage.with_rows(design, panels)


def _indicator_products(panel: Panel, codes: Array, blip: Array, count: int) -> Array:
    members, columns = Members(np.ones(panel.n_rows), codes, count), panel.columns[blip]
    sums, sizes = members.sums(columns)[1:], np.bincount(codes, minlength=count)[1:]
    return np.block([[gram(columns), sums.T], [sums, np.diag(sizes)]])


def _with_indicators(panel: Panel, codes: Array, levels: list[int]) -> Panel:
    return replace(panel, columns=np.vstack([panel.columns, codes == np.array(levels)[:, None]]))


def _with_factor(design: Design, grouping: Grouping, new: list[int]) -> Design:
    code, coding = f"by({grouping.name})", np.eye(len(grouping.levels)).tolist()
    columns = [
        Column(f"{grouping.name}[T.{level_label(grouping.levels[k])}]", ((code, tuple(coding[k])),))
        for k in new
    ]
    factors = {**design.factors, code: replace(design.factors[design.outcome.name], variables=())}
    extended = design.extended(columns, "treatment_free", "blip")
    return replace(extended, factors=factors, levels={**design.levels, code: grouping.levels})


def _misfit(written: FullModel, widened: FullModel, names: list[Any]) -> list[Finding]:
    every = widened.stage.products.coefficients.all
    if widened is written or widened.candidates.tests(widened.always, every).pvalue[-1] >= _MISFIT:
        return []
    message = (
        f"The subgroups' effects differ in a way that the candidates, as written, cannot follow "
        f"(p < {_MISFIT}), so these estimates are smoothed too much. Add "
        f"{':'.join(f'C({name})' for name in names)} to the candidates."
    )
    return [warning(ExtrapolationWarning, "subgroup-misfit", message)]


def _widened(analysis: Analysis, groupings: list[Grouping]) -> FullModel:
    """The full model with an effect for each level of each of the `groupings`."""
    method, full = analysis.fitted.method, analysis.full.flexible
    if (wider := reduce(with_cells, groupings, full.stage)) is full.stage:
        return full
    return full_model(method.widened(wider), method, analysis.fitted.frozen)


def cell_model(
    analysis: Analysis, groupings: list[Grouping], given: list[Any] | None
) -> tuple[FullModel, Grouping, pd.Index, list[Finding]]:
    """The model behind the cells' effects, the cells, their labels, and any doubts.

    The blip is widened to tell the cells apart, unless `given` names only candidates. A corrected
    effect comes from the cell's own residuals, so very many cells need only each column's levels.
    """
    (index, codes), full = cross(groupings), analysis.full.flexible
    cells = Grouping(", ".join(map(str, index.names)), list(index), codes)
    design = full.stage.design
    design.study.identification.check_subgroups(full.stage.panels, codes)
    added = (len(index) - 1) * (1 + len(design.treatment_columns))
    if len(design.treatment_free) + len(design.blip) + added > MAX_COLUMNS:
        raise EstimationError(
            f"by gives {len(index):,} subgroups, which would take the model over its limit of "
            f"{MAX_COLUMNS:,} columns. Cross fewer columns, or merge their levels."
        )
    terms, findings = [cells], []
    if full.is_corrected and len(index) > MAX_SUBGROUPS:
        terms = [replace(each, name=f"{each.name} ({k})") for k, each in enumerate(groupings, 1)]
    if given is None or not has_candidates(analysis.fitted.design, given):
        full = _widened(analysis, terms)
    elif not full.is_corrected:
        try:
            findings = _misfit(full, _widened(analysis, terms), given)
        except EstimationError as error:
            message = f"Whether the candidates follow these subgroups was not checked. {error}"
            findings = [remark("misfit-unchecked", message)]
    return full, cells, index, [*findings, *about_time(full.stage)]


def by_cell(
    analysis: Analysis,
    groupings: list[Grouping],
    contrasts: list[Contrast],
    over: str = "all",
    given: list[Any] | None = None,
    question: Callable[..., Estimates] = average,
) -> tuple[Estimates, pd.Index]:
    """The `question`, which is called as `average` is, in each cell of the `groupings`."""
    model, cells, index, findings = cell_model(analysis, groupings, given)
    return question(model, contrasts, over, (len(index), cells.codes)).noting(findings), index


def in_each_version(
    analysis: Analysis, groupings: list[list[Grouping]], *arguments: Any
) -> tuple[list[Estimates], pd.Index]:
    """`by_cell` in each completed data set, which has `groupings` of its own."""
    pairs = zip(analysis.versions, groupings, strict=True)
    found, indexes = zip(*(by_cell(*pair, *arguments) for pair in pairs), strict=True)
    if not all(index.equals(indexes[0]) for index in indexes):
        rare = set().union(*indexes) - set(indexes[0]).intersection(*indexes)
        raise EstimationError(
            f"by gives the subgroups {quoted(rare)} in some imputations only, so they cannot be "
            "pooled. Merge small subgroups."
            if rare
            else "by has its categories in another order in some of the frames. Give them one."
        )
    return list(found), indexes[0]


def cell_table(
    analysis: Analysis,
    found: list[Estimates],
    within: Array,
    index: pd.Index,
    alpha: float,
    is_smoothed: bool = False,
) -> pd.DataFrame:
    """The combinations `within` of each contrast's subgroups, which `index` labels.

    A corrected effect comes from the subgroup's own rows, so a thin subgroup has none. A modelled
    one has no standard error there, unless it `is_smoothed` by a candidate's other rows.
    """
    weights = np.kron(np.eye(len(found[0].values) // within.shape[1]), within)
    summed = pooled(each.combined(weights) for each in found)
    table = summed.table(analysis.fitted.design.link, index, alpha)
    is_thin = np.any([each.is_thin(weights) for each in found], axis=0)
    if analysis.fitted.method.corrected:
        table.loc[is_thin, table.columns.intersection([*EFFECT_COLUMNS, "fmi"])] = np.nan
    elif not is_smoothed:
        table.loc[is_thin, EFFECT_COLUMNS[1:]] = np.nan
    return table


def repeated(index: pd.Index, keys: list[Any], name: str) -> pd.Index:
    """`index` once under each of the `keys`, which become its first level."""
    return pd.concat(dict.fromkeys(keys, pd.Series(0, index)), names=[name]).index


def by_contrast(index: pd.Index, contrasts: Sequence[Contrast]) -> pd.Index:
    """`index` once for each of several contrasts."""
    labels = [each.label for each in contrasts]
    return index if len(labels) == 1 else repeated(index, labels, "contrast")


def read_groupings(analysis: Analysis, given: list[Any]) -> list[list[Grouping]]:
    """The levels of these columns in each completed data set."""
    design = analysis.fitted.design
    return [[read_grouping(design, each.source, by) for by in given] for each in analysis.versions]


def average_table(
    analysis: Analysis, given: list[Any], over: str, differences: bool, compare: Any, alpha: float
) -> pd.DataFrame:
    """For everyone, or by the columns `given`. `differences` are from the first subgroup."""
    design = analysis.fitted.design
    contrasts = read_contrasts(design, compare)
    if not given:
        is_kept = over == design.population and compare is None
        summed = analysis.average if is_kept else analysis.average_of(contrasts, over)
        names = [each.label for each in contrasts] if len(contrasts) > 1 else [over]
        return reported(summed.table(design.link, pd.Index(names), alpha), summed.findings)
    found, index = in_each_version(
        analysis, read_groupings(analysis, given), contrasts, over, given
    )
    within = np.eye(len(index))
    if differences:
        if len(index) < 2:
            raise EstimationError("by gives one subgroup, so there is nothing to contrast.")
        within, index = (within - within[0])[1:], index[1:]
    index, is_smoothed = by_contrast(index, contrasts), has_candidates(design, given)
    table = cell_table(analysis, found, within, index, alpha, is_smoothed=is_smoothed)
    return with_doubts(table, analysis, contrasts, over, found[0].findings)


def with_doubts(
    table: pd.DataFrame,
    analysis: Analysis,
    contrasts: list[Contrast],
    over: str,
    findings: Sequence[Finding],
) -> pd.DataFrame:
    """Report these `findings`, any extrapolation, and the rows that have no estimate."""
    doubts = [extrapolation(each.full.flexible, contrasts, over) for each in analysis.versions]
    reported(table, [*findings, *usual_findings(doubts)])
    units = "clusters" if analysis.fitted.n_clusters else "subjects"
    if len(thin := table.index[table.iloc[:, 0].isna()]):
        warn(
            f"There is no estimate for {quoted(thin)}: it needs more than {HANDFUL} {units} with "
            "each treatment in a subgroup, and for a ratio some events. Merge small subgroups.",
            SparseModifierWarning,
        )
    elif len(thin := table.index[table["std_err"].isna()]):
        warn(
            f"There is no standard error for {quoted(thin)}: it needs more than {HANDFUL} {units} "
            "with each treatment in a subgroup. Merge small subgroups.",
            SparseModifierWarning,
        )
    return table


def coarse(analysis: Analysis, name: Any, values: Partitions[pd.Series]) -> list[list[Grouping]]:
    """The levels or thirds of a stacked column, which are the same in each completed data set."""
    grouping = coarse_grouping(name, values, analysis.fitted.design.n_rows)
    if len(analysis.versions) == 1:
        return [[grouping]]
    return [[replace(grouping, codes=Partitions([codes]))] for codes in grouping.codes.parts]


def within_modifiers(analysis: Analysis, alpha: float) -> Iterator[tuple[str, Any]]:
    """The table of average effects within each variable of a selected modifier, or None.

    The caller says which variables have none.
    """
    fitted, design = analysis.fitted, analysis.fitted.design
    contrasts = read_contrasts(design, None)
    for name in design.variables(fitted.coefficients.columns[fitted.kept_blip]):
        table = None
        with single_threaded(), suppress(EstimationError):
            if name not in analysis.versions[0].source.names:
                raise EstimationError(f"The file that these results came from lacks {name!r}.")
            groupings = coarse(analysis, name, analysis.stacked_column(name))
            found, index = in_each_version(analysis, groupings, contrasts, design.population)
            within, index = np.eye(len(index)), by_contrast(index, contrasts)
            table = cell_table(analysis, found, within, index, alpha)
        yield name, table
