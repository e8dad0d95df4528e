"""The coefficient table. No other module works out where a coefficient stands."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._data.design import Design
from .._data.panel import Panel
from .._utils.checks import Array


@dataclass(frozen=True, eq=False)
class Coefficients:
    """One entry per coefficient: the treatment-free ones, the main effects, then the candidates.

    `columns` has its panel column, and `treatments` the treatment column that multiplies it, or
    -1 in the treatment-free model. `treatment_free`, `main`, `modifiers` and `blip` (the last two
    together) are the positions with each role.
    """

    design: Design
    columns: Array
    treatments: Array

    @classmethod
    def of(cls, design: Design, treatment_free: Array) -> Coefficients:
        """The table of the design's blip beside these treatment-free columns."""
        treatments = np.append(np.full(len(treatment_free), -1), design.blip_treatments)
        return cls(design, np.append(treatment_free, design.blip), treatments)

    def __len__(self) -> int:
        return len(self.columns)

    def subset(self, kept: Array) -> Coefficients:
        return replace(self, columns=self.columns[kept], treatments=self.treatments[kept])

    @property
    def all(self) -> Array:
        return np.arange(len(self))

    @cached_property
    def treatment_free(self) -> Array:
        return np.flatnonzero(self.treatments < 0)

    @cached_property
    def blip(self) -> Array:
        return np.flatnonzero(self.treatments >= 0)

    @property
    def main(self) -> Array:
        return self.blip[: len(self.design.treatment_columns)]

    @property
    def modifiers(self) -> Array:
        return self.blip[len(self.main) :]

    @cached_property
    def names(self) -> Array:
        """As in ``params``: ``l1``, ``a``, ``a:l1``."""
        names = np.array(self.design.names(self.columns), dtype=object)
        treatments = np.array([c.name for c in self.design.treatment_columns], dtype=object)
        names[self.blip] = treatments[self.treatments[self.blip]] + ":" + names[self.blip]
        names[self.main] = treatments
        return names

    @cached_property
    def terms(self) -> Array:
        """Each coefficient's term, without the treatment: ``C(site)`` for all of its levels."""
        return np.array([self.design.columns[k].term for k in self.columns], dtype=object)

    def by_term(self, positions: Array) -> dict[str, Array]:
        """For each term among these coefficients, where its own stand in `positions`."""
        found: dict[str, list[int]] = {}
        for place, term in enumerate(self.terms[positions]):
            found.setdefault(term, []).append(place)
        return {term: np.array(places) for term, places in found.items()}

    def column_names(self, positions: Array) -> list[str]:
        """The distinct columns of these coefficients, without the treatment."""
        return list(dict.fromkeys(self.design.names(self.columns[positions])))

    def modifier_names(self, positions: Array, whole_terms: bool) -> list[str]:
        modifiers = np.intersect1d(positions, self.modifiers)
        return list(self.by_term(modifiers)) if whole_terms else self.column_names(modifiers)

    @cached_property
    def unscale(self) -> Array:
        """The linear part of `to_user`."""
        design, matrix = self.design, np.zeros((len(self), len(self)))
        for treatment, unit in enumerate([1.0, *(c.unit for c in design.treatment_columns)], -1):
            block = np.flatnonzero(self.treatments == treatment)
            matrix[np.ix_(block, block)] = design.unscale(self.columns[block]) / unit
        return matrix * design.outcome.unit

    def to_user(self, params: Array) -> Array:
        """Coefficients, or a stack of them, from the stored scale to the caller's units."""
        result = params @ self.unscale.T
        result[..., 0] += self.design.outcome.centre
        return result

    def stack(self, columns: Array, treatment: Array, extra: int = 0) -> Array:
        """[F, A H] from a panel's `columns` and any A, with `extra` rows left to fill."""
        stacked, split = np.empty((len(self) + extra, columns.shape[1])), len(self.treatment_free)
        np.take(columns, self.columns, axis=0, out=stacked[: len(self)], mode="clip")
        factors = treatment if len(treatment) == 1 else treatment[self.treatments[split:]]
        stacked[split : len(self)] *= factors
        return stacked

    def slopes(self, params: Array) -> Array:
        """The matrix that takes a panel's columns to `predictors`."""
        slopes = np.zeros((1 + len(self.main), len(self.design.columns)))
        slopes[1 + self.treatments, self.columns] = params
        return slopes

    def predictors(self, columns: Array, params: Array) -> tuple[Array, Array]:
        """F beta, and H psi for each treatment column."""
        predicted = self.slopes(params) @ columns
        return predicted[0], predicted[1:]

    def raw_exog(self, panel: Panel) -> Array:
        """[F, A H] in the caller's units, shaped (rows, coefficients)."""
        design = self.design
        units = np.array([[column.unit] for column in design.treatment_columns])
        raw = design.raw_columns(panel.columns, np.arange(len(design.columns)))
        return self.stack(raw, panel.treatment * units).T
