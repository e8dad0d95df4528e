"""A model ready to be fitted, and the options of one fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

from .._correlation.base import WorkingCorrelation
from .._correlation.choose import bind
from .._correlation.held import Held
from .._data.design import Design
from .._data.panel import Panel
from .._data.partitions import Partitions
from .._snmm.products import CrossProducts, take_products
from .._utils.checks import Array
from .penalties import Penalty
from .solver import Unsettled

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class ModelOptions:
    """The model's choices that are not about columns. `struct` is never changed."""

    struct: Any
    weighting: str
    known_scores: bool
    classifier: Any


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The checked arguments of ``fit``. `unpenalized` indexes the design's `blip`."""

    pen_wt: Array | None
    penalty: Penalty
    criterion: str
    cov_type: str
    standardize: bool
    unpenalized: tuple[int, ...]
    n_pen_wt: int
    maxiter: int
    tol: float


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

    def working(self, held: bool = False) -> WorkingCorrelation:
        """A new binding each time: a plug-in keeps state, which fits must not share."""
        working = bind(self.options.struct, self.products, self.options.weighting)
        return Held(working) if held and not working.constant else working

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
