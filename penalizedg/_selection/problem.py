"""A model ready to be fitted, and the options of one fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .._correlation.base import WorkingCorrelation
from .._correlation.choose import bind, is_diagonal
from .._correlation.held import Held, hold_if_running_away
from .._data.design import Design
from .._data.panel import Panel
from .._snmm.course import Course, course_of
from .._snmm.products import CrossProducts, Nuisance, Treated, fit_treatment, take_products
from .._utils.checks import Array
from .._utils.partitions import Partitions
from .penalties import Penalty
from .solver import Unsettled

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class ModelOptions:
    """The model's choices that are not about columns. `struct` is never changed.

    A `weighting` of None leaves the choice to each kind of fit, which may be "independence".
    `given_terms` says that the caller wrote the propensity's terms.
    """

    struct: Any
    weighting: str | None
    known_scores: bool
    classifier: Any
    given_terms: bool = False


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The checked arguments of ``fit``. `unpenalized` indexes the `blip` as it was written.

    ``fit_adaptive`` has the `criterion` "adaptive" and an `error_rate`. Its averages are
    `corrected`, except in files before format 3.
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
    flexible: bool = False
    corrected: bool = False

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
    def _taken(self) -> dict[str, Any]:
        """Shared with the problems that `with_options` gives."""
        return {}

    @property
    def treated(self) -> Treated:
        if "treated" not in self._taken:
            given = (self.options.known_scores, self.options.classifier)
            self._taken["treated"] = fit_treatment(self.design, self.panels, *given)
        return self._taken["treated"]

    @property
    def products(self) -> CrossProducts:
        if "products" not in self._taken:
            self._taken["products"] = take_products(self.design, self.treated)
        return self._taken["products"]

    @property
    def course(self) -> Course:
        if "course" not in self._taken:
            self._taken["course"] = course_of(self.treated.panels)
        return self._taken["course"]

    def safely_weighted(self) -> Problem:
        """The problem under independence, if the "sequential" weighting would mislead."""
        is_at_risk = self.weighting == "sequential" and not is_diagonal(self.options.struct)
        if is_at_risk and self.course.is_persistent:
            return self.with_options(weighting="independence")
        return self

    def checked(self) -> Problem:
        """Raise now if the data cannot identify the model."""
        _ = self.products
        return self

    @property
    def fits_propensity(self) -> bool:
        """Whether that is a regression of this problem's own. A delayed effect inherits its."""
        treated = self.treated
        return len(treated.model.params) > 0 and treated.nuisance is treated.model

    @property
    def weighting(self) -> str:
        return self.options.weighting or "gee"

    def _bind(self, products: CrossProducts) -> WorkingCorrelation:
        return bind(self.options.struct, products, self.weighting != "gee")

    def working(self, held: bool = False) -> WorkingCorrelation:
        """A new binding unless it is held: a plug-in has state, which fits must not share."""
        if held or self.weighting == "independence":
            struct, known = self._taken.get(self.weighting, (None, None))
            if struct is not self.options.struct:
                known = self._bind(self.products)
                known = known if known.constant else Held(known, self.weighting != "independence")
                self._taken[self.weighting] = self.options.struct, known
            return known
        working = self._bind(self.products)
        return hold_if_running_away(working) if self.weighting == "sequential" else working

    def tangent(self, working: WorkingCorrelation, params: Array) -> WorkingCorrelation:
        """`working` with an equation that is exact at `params`."""
        if self.products.equation.linear:
            return working
        products = self.products.at(params)
        return working.on(products) if isinstance(working, Held) else self._bind(products)

    def run(
        self,
        job: Callable[[WorkingCorrelation], T],
        held: bool = False,
        used: WorkingCorrelation | None = None,
    ) -> T:
        """Run a job that iterates, and again with the structure held if that will not settle.

        A binding that an earlier job `used` lends its tables.
        """
        try:
            return job(self.working(held) if used is None or used.stateful else used)
        except Unsettled:
            return job(self.working(held=True))

    def with_options(self, **changes: Any) -> Problem:
        """The same cross-products under another structure or weighting."""
        other = replace(self, options=replace(self.options, **changes))
        vars(other)["_taken"] = self._taken
        return other

    def with_rows(
        self, design: Design, panels: Partitions[Panel], nuisance: Nuisance | None = None
    ) -> Problem:
        """Other columns, outcomes or weights for the same rows, under the same propensities."""
        other = replace(self, design=design, panels=panels.persist())
        other._taken["treated"] = self.treated.on(other.panels, nuisance)
        return other

    def with_design(self, design: Design) -> Problem:
        """A revised design. The propensity is fitted again only if its columns have changed."""
        panels = self.treated.panels.map(design.complete)
        if np.array_equal(design.propensity, self.design.propensity):
            return self.with_rows(design, panels)
        return replace(self, design=design, panels=panels.persist())

    def as_written(self) -> Problem:
        """The problem without what a fit has revised."""
        design = self.design.as_written()
        if design is self.design:
            return self
        return replace(self, design=design, panels=self.panels.map(design.complete))
