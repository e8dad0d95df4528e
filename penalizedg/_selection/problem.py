"""A model ready to be fitted, and the options of one fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

from .._correlation.base import WorkingCorrelation
from .._correlation.choose import bind
from .._correlation.held import Held, hold_if_running_away
from .._data.design import Design
from .._data.panel import Panel
from .._snmm.products import CrossProducts, Nuisance, take_products
from .._utils.checks import Array
from .._utils.partitions import Partitions
from .penalties import Penalty
from .solver import Unsettled

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class ModelOptions:
    """The model's choices that are not about columns. `struct` is never changed.

    A `weighting` of None leaves the choice to each kind of fit.
    """

    struct: Any
    weighting: str | None
    known_scores: bool
    classifier: Any


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The checked arguments of ``fit``. `unpenalized` indexes the design's `blip`.

    ``fit_adaptive`` has the `criterion` "adaptive" and an `error_rate`.
    """

    pen_wt: Array | None
    penalty: Penalty
    criterion: str
    cov_type: str
    standardize: bool
    unpenalized: tuple[int, ...]
    n_pen_wt: int
    maxiter: int
    tol: float
    error_rate: float | None = None

    @property
    def is_adaptive(self) -> bool:
        return self.criterion == "adaptive"


@dataclass(frozen=True, eq=False)
class Problem:
    """A design, its rows and its options. The cross-products are taken once, when first needed."""

    design: Design
    panels: Partitions[Panel]
    options: ModelOptions

    @cached_property
    def products(self) -> CrossProducts:
        options = self.options
        return take_products(self.design, self.panels, options.known_scores, options.classifier)

    @property
    def weighting(self) -> str:
        return self.options.weighting or "gee"

    def _bind(self, products: CrossProducts) -> WorkingCorrelation:
        return bind(self.options.struct, products, self.weighting == "sequential")

    def working(self, held: bool = False) -> WorkingCorrelation:
        """A new binding each time: a plug-in keeps state, which fits must not share."""
        working = self._bind(self.products)
        if held and not working.constant:
            return Held(working)
        return hold_if_running_away(working) if self.weighting == "sequential" else working

    def tangent(self, working: WorkingCorrelation, params: Array) -> WorkingCorrelation:
        """`working` with an equation that is exact at `params`."""
        if self.products.equation.linear:
            return working
        products = self.products.at(params)
        return working.on(products) if isinstance(working, Held) else self._bind(products)

    def run(self, job: Callable[[WorkingCorrelation], T], held: bool = False) -> T:
        """Run a job that iterates, and again with the structure held if that will not settle."""
        try:
            return job(self.working(held))
        except Unsettled:
            return job(self.working(held=True))

    def with_options(self, **changes: Any) -> Problem:
        """The same cross-products under another structure or weighting."""
        other = replace(self, options=replace(self.options, **changes))
        vars(other)["products"] = self.products
        return other

    def with_rows(
        self, design: Design, panels: Partitions[Panel], nuisance: Nuisance | None = None
    ) -> Problem:
        """Other columns, outcomes or weights for the same rows, under the same propensities."""
        other = replace(self, design=design, panels=panels.persist())
        products = self.products.again(design, other.panels)
        vars(other)["products"] = replace(products, nuisance=nuisance or products.nuisance)
        return other

    def as_written(self) -> Problem:
        """The problem without the terms that an adaptive fit added."""
        design = self.design.as_written()
        if len(design.columns) == len(self.design.columns):
            return self
        return replace(self, design=design, panels=self.panels.map(design.complete))
