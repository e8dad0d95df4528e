"""Effects averaged over the rows, for everyone or by subgroup.

An average is a function of psi and of sums over the rows. A subject's influence on it is its
influence on psi, times the average's gradient, plus its own share of those sums.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._data.panel import CHUNK_ROWS, Panel, per_subject, sum_chunks
from .._inference.full import FullModel
from .._snmm.equation import Equation
from .._utils.checks import Array
from .._utils.partitions import Partitions
from .contrasts import Contrast
from .record import Estimates

POPULATIONS = ("all", "treated")


@dataclass(frozen=True, eq=False)
class _Averager:
    """`equation` and `params` are the blip's. Results run through each contrast's subgroups."""

    equation: Equation
    params: Array
    contrasts: list[Contrast]
    over: str
    n_groups: int

    def _terms(self, chunk: Panel, contrast: Contrast) -> tuple[Array, Array, Array, Array]:
        """Each subgroup's row weights, the treated rows, and the equation's `average_terms`."""
        table = self.equation.coefficients
        treated = (chunk.treatment != 0).any(axis=0)
        if table.design.treatment.kind != "dose":
            treated = (chunk.treatment == contrast.target[:, None]).all(axis=0)
        weights = (chunk.weights * treated if self.over == "treated" else chunk.weights)[None]
        if chunk.subgroups is not None:
            weights = weights * (chunk.subgroups == np.arange(self.n_groups)[:, None])
        effects = table.predictors(chunk.columns, self.params)[1]
        return weights, treated, *self.equation.average_terms(chunk, effects, *contrast.ends(chunk))

    def sums(self, chunk: Panel) -> tuple[Array, ...]:
        """For each average: its two sums, their gradients in psi, and its counts."""
        table, found = self.equation.coefficients, []
        for contrast in self.contrasts:
            weights, treated, values, slopes = self._terms(chunk, contrast)
            gradients = (weights[:, None, None] * slopes) @ chunk.columns.T
            subjects = np.count_nonzero(chunk.subject_sums(weights), axis=1)
            counts = np.column_stack([subjects, np.count_nonzero(weights * treated, axis=1)])
            found.append(
                (weights @ values.T, gradients[..., table.treatments, table.columns], counts)
            )
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def row_shares(self, slopes: Array, chunk: Panel) -> Array:
        """Each row's influence through the sums alone."""
        found = []
        for contrast, own in zip(
            self.contrasts, np.split(slopes, len(self.contrasts)), strict=True
        ):
            weights, _, values, _ = self._terms(chunk, contrast)
            found.append(weights * (own @ values))
        return np.vstack(found)

    def shares(self, slopes: Array, chunk: Panel) -> Array:
        return chunk.subject_sums(self.row_shares(slopes, chunk))


class Averaging:
    """The averages of one fit. `equation` and `params` have all of that fit's coefficients."""

    def __init__(
        self,
        panels: Partitions[Panel],
        equation: Equation,
        params: Array,
        contrasts: list[Contrast],
        over: str = "all",
        n_groups: int = 1,
    ) -> None:
        blip = equation.coefficients.blip
        if over == "treated" and equation.coefficients.design.treatment.kind == "dose":
            raise ValueError("A dose has no group of the treated to average over; use 'all'.")
        self._panels = panels
        self._averager = _Averager(
            equation.restricted(blip), params[blip], contrasts, over, n_groups
        )
        totals, gradients, self.counts = sum_chunks(panels, self._averager.sums)
        if not self.counts[:, 0].all():
            raise ValueError("A subgroup has no treated row. Merge it, or use over='all'.")
        self.values, slopes = equation.average(*totals.T)
        self._slopes, self.gradients = slopes.T, np.einsum("sk,ksp->kp", slopes, gradients)

    @property
    def row_shares(self) -> Callable[[Panel], Array]:
        return partial(self._averager.row_shares, self._slopes)

    def estimates(self, on_blip: Partitions[Array], n_subjects: int) -> Estimates:
        """The averages, from the subjects' influences on psi."""
        arguments = (self._averager, self._slopes, self.gradients)
        influences = self._panels.pair(on_blip).map(_influences, *arguments)
        return Estimates(self.values, influences, self.counts, n_subjects)


def _influences(
    pair: tuple[Panel, Array], averager: _Averager, slopes: Array, gradients: Array
) -> Array:
    panel, on_blip = pair
    shares = per_subject(panel, partial(averager.shares, slopes), len(slopes), CHUNK_ROWS)
    return gradients @ on_blip + shares


def _in_subgroups(pair: tuple[Panel, Array]) -> Panel:
    return replace(pair[0], subgroups=pair[1])


def average(
    full: FullModel,
    contrasts: list[Contrast],
    over: str = "all",
    subgroups: tuple[int, Partitions[Array]] | None = None,
) -> Estimates:
    """`subgroups` is their number and each row's. The values run through them for each contrast."""
    products, count = full.problem.products, 1
    panels = products.panels
    if subgroups is not None:
        count, panels = subgroups[0], panels.pair(subgroups[1]).map(_in_subgroups)
    found = Averaging(panels, products.equation, full.params, contrasts, over, count)
    return found.estimates(full.influences(full.options.cov_type), products.n_subjects)
