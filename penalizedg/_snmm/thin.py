"""Find the candidates' columns that cannot have an effect of their own.

A column of X = [F, A H] is thin if, without some three subjects, it is a combination of the columns
before it. That holds for a level that hardly anyone has, or that is hardly ever treated or hardly
ever untreated, and for a rare cell of a product. Rows whose treatment was certain do not count,
nor, under the log link, do rows without an event. With clusters, those take the subjects' place.

A term's largest level comes last. So when the thin level is the reference, it is the largest
level's column that goes, and the two then share an effect.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from .._data.design import Design
from .._data.links import Link
from .._data.panel import Panel, sample_subjects, sum_chunks
from .._utils.checks import Array
from .._utils.linalg import cholesky, gram, independent_columns
from .._utils.partitions import Partitions
from .coefficients import Coefficients
from .treatment import with_reference

HANDFUL = 3  # subjects. With one or two, leaving one out leaves no variance to estimate.
_CERTAIN = 1e-7  # Newton's method takes a separated row's propensity to within about 1e-9
_SUSPECT = 0.1  # the sum of squared shares; three subjects with over half of a column exceed it
_ROWS = 20_000  # what is not thin in a sample of this size is not thin in all the rows


def informative(chunk: Panel, link: Link) -> Array:
    rows = (chunk.weights > 0) & (np.abs(chunk.treatment_residual).max(axis=0) > _CERTAIN)
    return rows & link.informs(chunk.outcome)


def _regressors(chunk: Panel, table: Coefficients) -> Array:
    stacked = table.stack(chunk.columns, chunk.treatment)
    rows = informative(chunk, table.design.link)
    return stacked if rows.all() else stacked * rows


def _squares(chunk: Panel, table: Coefficients) -> Array:
    return gram(_regressors(chunk, table))


def _concentration(chunk: Panel, table: Coefficients, whiten: Array) -> Array:
    return np.sum(chunk.units.subject_sums((whiten @ _regressors(chunk, table)) ** 2) ** 2, axis=1)


def _heaviest(chunk: Panel, table: Coefficients, whiten: Array) -> list[tuple[int, float, Array]]:
    """For each row of `whiten`, the subjects with the largest shares of it, and their rows of X."""
    regressors, edges = _regressors(chunk, table), chunk.units.starts
    shares = chunk.units.subject_sums((whiten @ regressors) ** 2)
    return [
        (k, by_unit[who], regressors[:, edges[who] : edges[who + 1]].copy())
        for k, by_unit in enumerate(shares)
        for who in np.argsort(-by_unit, kind="stable")[:HANDFUL]
    ]


def _by_size(table: Coefficients, squares: Array) -> Array:
    """The coefficients' order, with each candidate term's columns from the rarest on."""
    columns, first = [table.design.columns[k] for k in table.columns], table.main[0]
    units, centres = np.transpose([(column.unit, column.centre) for column in columns])
    sums, n_rows = squares[first], squares[first, first]
    sizes = units**2 * np.diag(squares) + 2 * units * centres * sums + centres**2 * n_rows
    order = table.all
    for within in table.by_term(table.modifiers).values():
        if len(places := table.modifiers[within]) > 1:
            order[places] = places[np.argsort(sizes[places].round(6), kind="stable")]
    return order


def _thin(table: Coefficients, panels: Partitions[Panel]) -> Array:
    squares = sum_chunks(panels, _squares, table)
    order = _by_size(table, squares)
    order = order[independent_columns(squares[np.ix_(order, order)])]
    thin, blip = np.setdiff1d(table.blip, order), np.flatnonzero(np.isin(order, table.blip))
    if not len(blip):
        return thin
    root = cholesky(squares[np.ix_(order, order)])
    whiten = np.zeros((len(order), len(table)))
    whiten[:, order] = solve_triangular(root, np.eye(len(order)), lower=True)
    suspects = blip[sum_chunks(panels, _concentration, table, whiten[blip]) > _SUSPECT]
    heaviest = sum_chunks(panels, _heaviest, table, whiten[suspects]) if len(suspects) else []
    for k, place in enumerate(suspects):
        ranked = sorted((each for each in heaviest if each[0] == k), key=lambda each: -each[1])
        rows = whiten[: place + 1] @ np.hstack([each[2] for each in ranked[:HANDFUL]])
        # Rounding grows with the columns' collinearity, so 1e-7 of a column counts as nothing.
        if not independent_columns(np.eye(place + 1) - gram(rows), np.full(place + 1, 1e3))[-1]:
            thin = np.append(thin, order[place])
    return thin


def thin_columns(design: Design, panels: Partitions[Panel]) -> Array:
    """Their places among the design's columns; the main effect's too, if the treatment is thin."""
    table = Coefficients.of(design, design.treatment_free)
    if design.n_rows > 2 * _ROWS:
        sample = sample_subjects(panels, _ROWS / design.n_rows)
        if sample.n_rows and not len(_thin(table, Partitions([sample]))):
            return np.empty(0, dtype=int)
    return np.unique(table.columns[_thin(table, panels)])


def _event_squares(chunk: Panel, columns: Array) -> Array:
    counted, with_event = chunk.weights > 0, chunk.weights * chunk.outcome > 0
    return np.array([gram(chunk.columns[columns], 1.0 * rows) for rows in (counted, with_event)])


def without_events(design: Design, panels: Partitions[Panel]) -> Array:
    """The treatment-free columns of levels with no event, whose log rate is minus infinity."""
    if not design.link.is_ratio:
        return np.empty(0, dtype=int)
    every, events = sum_chunks(panels, _event_squares, design.treatment_free)
    lacking = independent_columns(every) & ~independent_columns(events)
    return design.treatment_free[lacking & events.any()]


def _level_counts(chunk: Panel, design: Design, places: Array, coding: Array) -> Array:
    """The subjects with each treatment at each level. A dose counts as one treatment."""
    raw = design.raw_columns(chunk.columns, places)
    levels = np.argmin(np.sum(coding**2, axis=0)[:, None] - 2 * coding.T @ raw, axis=0)
    members = (levels == np.arange(coding.shape[1])[:, None]) & informative(chunk, design.link)
    arms = np.ones((1, 1)) if design.treatment.kind == "dose" else with_reference(chunk.treatment)
    return np.count_nonzero(chunk.units.subject_sums(members * arms[:, None]), axis=-1)


def thin_names(design: Design, panels: Partitions[Panel], thin: Array) -> Iterator[str]:
    """A factor's thin levels, the reference included, and otherwise the columns themselves."""
    every = np.unique(np.append(design.blip, thin))
    for term in dict.fromkeys(design.columns[k].term for k in thin):
        names = design.names(k for k in thin if design.columns[k].term == term)
        if term in design.levels:
            places = np.array([k for k in every if design.columns[k].term == term])
            coding = np.array([design.columns[k].parts[0][1] for k in places])
            counts = sum_chunks(panels, _level_counts, design, places, coding).min(axis=0)
            levels = zip(design.levels[term], map(any, coding.T), counts, strict=True)
            thin_levels = [
                f"{term}[T.{level}]" if has_column else f"{term}[{level}]"
                for level, has_column, count in levels
                if count <= HANDFUL
            ]
            names = thin_levels or names
        yield from names
