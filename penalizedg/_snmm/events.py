"""What the log link needs of its outcome: events in every cell, and a root to start from."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._data.design import Design
from .._data.panel import Panel, sum_chunks
from .._utils.checks import Array, quoted
from .._utils.errors import EstimationError
from .._utils.linalg import solve
from .._utils.partitions import Partitions
from .coefficients import Coefficients
from .equation import Equation, residual_vectors
from .treatment import with_reference

_MAX_STEPS = 60  # Newton needs five to ten; a coefficient that runs off gains 1 at each
_LONGEST_STEP = 1.0  # in the predictor's root mean square: exp's tangent is no guide beyond
_LAST_STEP = 1e-7  # which leaves an error of its square


def _event_sums(chunk: Panel, by_arm: bool) -> Array:
    arms = with_reference(chunk.treatment) if by_arm else np.ones((1, chunk.n_rows))
    return chunk.columns @ (arms * (chunk.outcome > 0) * (chunk.weights > 0)).T


def event_sums(design: Design, panels: Partitions[Panel]) -> Array:
    """Each column's sum over the rows with an event, in each arm. A dose has one arm."""
    return sum_chunks(panels, _event_sums, design.treatment.kind != "dose")


def _cells(table: Coefficients, positions: Array, sums: Array) -> Iterator[tuple[str, Any, Array]]:
    """Each factor of these coefficients and each of its levels, with the level's events."""
    design, counts = table.design, sums[table.columns[table.main[0]]]
    for term, within in table.by_term(positions).items():
        places = np.unique(table.columns[positions[within]])
        columns: list[Any] = [design.columns[k] for k in places]
        if term in design.levels:
            levels, coding = design.levels[term], np.array([c.parts[0][1] for c in columns])
        elif term in design.two_valued and term in design.ranges:
            levels = [f"{v:g}" for v in design.ranges[term]]
            coding = np.array([design.ranges[term]])
        else:
            continue
        stored = [(row - c.centre) / c.unit for row, c in zip(coding, columns, strict=True)]
        basis = np.vstack([np.ones(len(levels)), stored])
        events, _, rank, _ = np.linalg.lstsq(basis, np.vstack([counts, sums[places]]), rcond=None)
        if rank == len(levels):
            yield from ((term, level, row) for level, row in zip(levels, events, strict=True))


def check_events(table: Coefficients, panels: Partitions[Panel]) -> None:
    """Refuse an arm, or a level within an arm, whose ratio would be 0 or infinite."""
    design, sums = table.design, event_sums(table.design, panels)
    treatment = design.treatment

    def refuse(events: Array, *where: str) -> None:
        if events.min() < 0.5:
            if len(events) > 1:
                where += (f"{treatment.name} is {treatment.labels[events.argmin()]}",)
            fact = f"{design.outcome.name!r} has no event"
            if where:
                fact += f" where {' and '.join(where)}"
            raise EstimationError(
                f"{fact}, so a ratio there cannot be estimated. Merge rare levels, leave the term "
                "or its rows out, or use link='identity'."
            )

    refuse(sums[table.columns[table.main[0]]])
    for term, level, events in _cells(table, table.modifiers, sums):
        refuse(events, f"{term} is {level}")
    for term, level, events in _cells(table, table.treatment_free, sums.sum(1, keepdims=True)):
        refuse(events, f"{term} is {level}")


def _outcome_totals(chunk: Panel) -> Array:
    exposure = np.ones(chunk.n_rows) if chunk.offset is None else np.exp(chunk.offset)
    return np.array([chunk.outcome, exposure]) @ chunk.weights


def _tangent_products(chunk: Panel, equation: Equation) -> Array:
    with np.errstate(all="ignore"):  # a step that overflows is taken back
        return equation.instruments(chunk) @ equation.regressors(chunk).T


def solve_independence(
    equation: Equation, panels: Partitions[Panel], squares: Array, means: Array
) -> Array:
    """Newton's method for D' r = 0, from a constant rate.

    `squares` is the mean of X X', and `means` that of each of the panel's columns.
    """
    table = equation.coefficients
    params, step, best = np.zeros(len(table)), np.zeros(len(table)), np.inf
    events, exposure = sum_chunks(panels, _outcome_totals)
    # The coefficients whose predictor is nearest a constant: the intercept, if there is one.
    block = np.ix_(table.treatment_free, table.treatment_free)
    constant = solve(squares[block], means[table.columns[table.treatment_free]])
    params[table.treatment_free] = np.log(events / exposure) * constant
    for _ in range(_MAX_STEPS):
        matrix = sum_chunks(panels, _tangent_products, equation.at(params)) / events
        with np.errstate(all="ignore"):
            score = matrix @ residual_vectors(params)
            misfit = score @ (score / np.diag(squares))
        if not misfit < best:
            step = step / 2
            params = params - step
            continue
        try:
            best, step = misfit, solve(matrix[:, :-1], score)
        except EstimationError:
            break
        length = np.sqrt(step @ squares @ step)
        step = step * _LONGEST_STEP / max(float(length), _LONGEST_STEP)
        params = params + step
        if length < _LAST_STEP:
            return params
    raise no_root(table, params)


def no_root(table: Coefficients, params: Array) -> EstimationError:
    names = [name for name in table.names[np.argsort(-np.abs(params))] if name != "Intercept"]
    message = (
        f"The log-link equations have no solution: the coefficients of {quoted(names[:3])} run "
        "off. There are too few events to estimate them. Use fewer terms, merge rare levels, or "
        "use link='identity'."
    )
    if "offset" in table.design.offsets:
        message += " Also check that offset= is a logarithm."
    return EstimationError(message)
