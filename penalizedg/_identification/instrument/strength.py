"""How firmly the instrument moves the treatment, which decides how far an interval reaches.

An estimate is a ratio whose denominator is the first stage, J = sum (Z - pi) X. With X the main
effect's regressor less its fit on F, a unit's influence on log J is its share of that sum, less its
share of sum (Z - pi)^2.
"""

import numpy as np

from ..._data.panel import Panel, per_subject
from ..._snmm.equation import Equation
from ..._stage.sandwich import Sandwich
from ..._utils.checks import Array
from ..._utils.linalg import solve
from ..._utils.partitions import Partitions


def _sums(panel: Panel, equation: Equation, mixing: Array, main: int, rows: int) -> Array:
    def of_units(chunk: Panel) -> Array:
        pulls = equation.instruments(chunk)[main]
        terms = [mixing @ equation.regressors(chunk)[:-1], chunk.treatment_residual[0]]
        return chunk.units.subject_sums(pulls * np.array(terms))

    return per_subject(panel, of_units, 2, rows)


def _shares(sums: Array, totals: Array) -> Array:
    return sums[:1] / totals[0] - sums[1:] / totals[1]


def first_stage_influences(sandwich: Sandwich) -> Partitions[Array]:
    """Shaped (1, units). The sum of their squares is 1 / F."""
    table, bread, working = sandwich.equation.coefficients, sandwich.bread, sandwich.working
    free, main = table.treatment_free, int(table.main[0])
    mixing = np.eye(len(bread))[main]
    mixing[free] = -solve(bread[np.ix_(free, free)], bread[free, main])
    sums = working.panels.map(_sums, sandwich.equation, mixing, main, working.chunk_rows).persist()
    return sums.map(_shares, sums.total(np.sum, 1)).persist()
