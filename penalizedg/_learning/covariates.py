"""Covariates on a scale that no change of their unit, origin or sign can alter.

Each is centred at its median, divided by its standard deviation, and turned so that its longer tail
points up. The search sees nothing else, so two codings of one study learn the same terms.
"""

import re
from dataclasses import dataclass

import numpy as np

from .._data.design import Design
from .._data.formula.columns import Column
from .._data.formula.derived import Derived, Past, Time
from .._data.formula.factors import bare_column
from .._data.panel import Panel
from .._utils.checks import Array
from . import tuning

_INTERVAL = re.compile(r"[(\[].*,.*[)\]]")  # a level from pandas.cut, which is not text
TIED = 1e-9  # in standard deviations: what rounding may put between equal values


@dataclass(frozen=True, eq=False)
class Covariate:
    """`text` is how a formula writes the `column`, whose `stored` values these are.

    `values` is (stored - `median`) / `spread`, where the spread is negative if it was turned.
    `ordered` has those of the rows with weight. A cut is a place in `ordered` after which the value
    rises, and `cuts` has those with enough rows on each side. `between` is the share of the
    variance that lies between subjects.
    """

    column: Column
    text: str
    stored: Array
    median: float
    spread: float
    values: Array
    ordered: Array
    cuts: Array
    between: float
    is_candidate: bool

    @property
    def is_written(self) -> bool:
        """Whether the models have its linear term from the start."""
        return not isinstance(self.column, Time)

    def raw(self, place: int) -> float:
        """A value of `ordered` in the caller's units."""
        stored = self.ordered[place] * self.spread + self.median
        return float(stored * self.column.unit + self.column.centre)

    def cuts_at(self, shares: Array) -> Array:
        """The first of the `cuts` from each of these quantiles on."""
        places = np.searchsorted(self.cuts, (shares * len(self.ordered)).astype(int))
        return self.cuts[np.minimum(places, len(self.cuts) - 1)]


def between_share(panel: Panel, values: Array) -> Array:
    """The correlation of two rows of one subject, for `values` with a mean of 0."""
    sizes, total = panel.counted_sizes, np.einsum("...i,...i->...", values, values)
    across = np.sum(panel.subject_sums(values) ** 2, axis=-1) - total
    return np.clip(across / max(sizes @ (sizes - 1), 1) / (total / sizes.sum()), 0, 1)


def _text(design: Design, column: Column) -> str | None:
    """None for a column that no short expression gives, such as one of a spline's."""
    if len(column.parts) != 1 or column.knots or isinstance(column, Derived | Past):
        return None
    ((code, which),) = column.parts
    if code not in design.levels:
        factor = design.factors[code]
        needs_quotes = factor.is_column and bare_column(code) != (factor.variables[0], code)
        return None if column.name != code else f"Q({code!r})" if needs_quotes else code
    assert isinstance(which, tuple)
    level, name = design.levels[code][int(np.argmax(which))], bare_column(code)
    is_dummy = sorted(which) == [0] * (len(which) - 1) + [1]
    if not (is_dummy and name and isinstance(level, str | int | float)):
        return None
    if _INTERVAL.fullmatch(str(level)):
        return f"({name[1]}.astype(str) == {level!r})"
    return f"({name[1]} == {level!r})"


def _direction(standard: Array, panel: Panel, used: Array) -> float:
    """The sign of the skewness. Without any, the outcome's spread decides, or the treatment's."""
    for other in (standard, panel.outcome[used], panel.treatment_residual[0, used]):
        squares = (other - other.mean()) ** 2
        if abs(lean := standard @ squares) > TIED * squares.sum():
            return float(np.sign(lean))
    return 1.0


def _covariate(
    panel: Panel, column: Column, text: str, stored: Array, is_candidate: bool
) -> Covariate:
    used = panel.weights > 0
    centred = (stored - stored[used].mean()) * used
    spread = np.sqrt(centred @ centred / np.count_nonzero(used))
    direction = _direction(centred[used] / spread, panel, used)
    ordered = np.sort(stored[used])[:: int(direction)]
    median, spread = ordered[(len(ordered) - 1) // 2], spread * direction
    ordered = (ordered - median) / spread
    cuts = np.flatnonzero(np.diff(ordered) > TIED)
    sides = np.minimum(cuts + 1, len(ordered) - cuts - 1)
    cuts = cuts[(sides >= tuning.LEAST_ROWS) & (len(cuts) > 1)]  # two values cannot bend
    values, between = (stored - median) / spread, float(between_share(panel, centred))
    return Covariate(
        column, text, stored, median, spread, values, ordered, cuts, between, is_candidate
    )


def covariates_of(design: Design, panel: Panel, places: Array) -> list[Covariate]:
    """Those of these columns that vary and can be written, and then the design's time."""
    used, candidates = panel.weights > 0, set(design.names(design.blip))
    columns = [(design.columns[k], panel.columns[k]) for k in places]
    found = [(c, _text(design, c), stored, c.name in candidates) for c, stored in columns]
    if design.time is not None:
        found.append((design.time, design.time.name, design.time.of(panel.time), True))
    return [
        _covariate(panel, column, text, stored, is_candidate)
        for column, text, stored, is_candidate in found
        if text and np.ptp(stored[used])
    ]
