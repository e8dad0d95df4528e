"""The estimates that an equation takes as given, and that its standard errors must allow for.

In order, they are the propensity's coefficients, those of the weights for dropout, and each earlier
stage's blip. A panel's `inherited` has the units' influences on all that were fitted elsewhere.
"""

from dataclasses import dataclass

import numpy as np

from .._data.panel import CHUNK_ROWS, Panel, per_subject, sum_chunks
from .._utils.checks import Array, known
from .._utils.linalg import invert, solve, steady
from .._utils.partitions import Partitions
from .coefficients import Coefficients
from .equation import Equation
from .treatment import TreatmentModel


@dataclass(frozen=True, eq=False)
class Nuisance:
    """A propensity that is `borrowed` from an earlier stage is inherited too."""

    model: TreatmentModel
    borrowed: bool = False
    blips: tuple[Coefficients, ...] = ()

    def scores(self, chunk: Panel) -> Array:
        """The propensity's scores, stacked on the inherited influences."""
        if self.borrowed:
            return known(chunk.inherited)
        scores = self.model.scores(chunk)
        return scores if chunk.inherited is None else np.vstack([scores, chunk.inherited])

    def information(self, chunk: Panel) -> Array:
        """Minus the derivative of the propensity's summed scores, in its and the weights' terms."""
        if self.borrowed:
            return np.empty((0, 0))
        information = self.model.information(chunk)
        if chunk.weight_slopes is None:
            return information
        pulls = (chunk.weights * chunk.treatment_residual)[:, None] * chunk.columns[
            self.model.columns
        ]
        return np.hstack([information, -pulls.reshape(-1, chunk.n_rows) @ chunk.weight_slopes.T])

    def sensitivity(self, chunk: Panel, equation: Equation, decorrelated: Array) -> Array:
        """Minus the derivative of D' W r in all of the estimates, given `decorrelated` = W r."""
        parts = [self.model.sensitivity(chunk, equation, decorrelated)]
        if chunk.weight_slopes is not None:
            instruments = equation.instruments(chunk)
            parts.append(-(instruments * decorrelated) @ chunk.weight_slopes.T)
            parts.append(
                -through_blips(chunk, equation.through_outcome(chunk, instruments), self.blips)
            )
        return np.hstack(parts)

    def influences(self, panels: Partitions[Panel]) -> Partitions[Array]:
        """Each unit's, on all of the estimates."""
        inverse = invert(steady_block(information := sum_chunks(panels, self.information)))
        return panels.map(_influences, self, inverse, information[:, len(information) :])


def steady_block(information: Array) -> Array:
    return steady(information[:, : len(information)])


def _influences(panel: Panel, nuisance: Nuisance, inverse: Array, in_weights: Array) -> Array:
    size = len(inverse) + (0 if panel.inherited is None else len(panel.inherited))
    scores = per_subject(panel, nuisance.scores, size, CHUNK_ROWS)
    fitted, inherited = np.split(scores, [len(inverse)])
    return np.vstack(
        [inverse @ (fitted - in_weights @ inherited[: in_weights.shape[1]]), inherited]
    )


def per_score(sensitivity: Array, information: Array) -> Array:
    """From slopes in the estimates to slopes in `Nuisance.scores`."""
    size, width = information.shape
    slopes = sensitivity.copy()
    slopes[:, :size] = solve(steady_block(information), sensitivity[:, :size].T).T
    slopes[:, size:width] -= slopes[:, :size] @ information[:, size:]
    return slopes


def through_blips(
    chunk: Panel, slopes: Array, blips: tuple[Coefficients, ...], nearest: int = 1
) -> Array:
    """From some sums' `slopes` in each row's outcome, theirs in the earlier stages' coefficients.

    The last of the `blips` is that of the row `nearest` rows on, and each earlier is one further.
    """
    parts = [np.empty((slopes.shape[0], 0))]
    for place, table in enumerate(blips):
        step = min(nearest + len(blips) - 1 - place, chunk.n_rows)
        rows = slice(chunk.n_rows - step)  # the rest lead out of the chunk, and have no slope
        pulls = table.stack(chunk.columns[:, step:], known(chunk.through)[place][:, rows])
        parts.append(slopes[:, rows] @ pulls.T)
    return np.hstack(parts)
