"""One G-estimation, which every lag, imputation, fold and resample repeats.

    sum_i D_i' W_i r_i = 0,    r = y - offset - F beta - A H psi,    D = w [F, (A - pi) H]

F is the treatment-free design, H the blip's, A the treatment, pi its propensity, and W the inverse
of a subject's working correlation. The root is right if either F or pi is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from statsmodels.genmod.cov_struct import Independence

from .._attendance.visits import departures_from
from .._correlation.base import WorkingCorrelation
from .._correlation.choose import bind, is_diagonal
from .._correlation.frozen import Frozen, freeze_if_running_away
from .._data.design import Design
from .._data.panel import Panel
from .._dropout.fit_weights import averaging_one, with_fit_weights, with_given_weights
from .._snmm.coefficients import Coefficients
from .._snmm.course import Course, course_of
from .._snmm.events import no_root
from .._snmm.nuisance import Nuisance
from .._snmm.products import CrossProducts, Treated, fit_treatment, take_products
from .._study.identification import Identification
from .._study.pattern import pattern_of
from .._utils.checks import Array
from .._utils.partitions import Partitions
from .._utils.warnings import Finding
from .newton import Stopping, Unsettled, find_root, squared_distance
from .sandwich import Sandwich
from .settings import Settings

T = TypeVar("T")


_MAX_TANGENTS = 30  # from the tangent at the independence fit, three or four are usual


@dataclass(frozen=True, eq=False)
class Stage:
    """Rows with an outcome, a link and the three models, which `solve` G-estimates.

    The propensities and the cross-products are taken once, when first needed. `remarks` say where
    a fit has fallen back on less. In a recursion, the outcome holds the earlier stages' `blips`.
    """

    design: Design
    panels: Partitions[Panel]
    settings: Settings
    remarks: tuple[Finding, ...] = ()
    blips: tuple[Coefficients, ...] = ()

    def __post_init__(self) -> None:
        # Each row of a copied outcome holds the effects of all of its subject's treatments. A
        # working correlation would set those rows against each other, and so cancel the effect.
        if not is_diagonal(self.settings.struct) and self.design.study.copies_outcome_of_a_course:
            object.__setattr__(self, "settings", replace(self.settings, struct=Independence()))

    def solve(
        self,
        working: WorkingCorrelation | None = None,
        kept: Array | None = None,
        stopping: Stopping | None = None,
    ) -> Solution:
        """By default with every coefficient, and the structure frozen at its first estimate."""
        working, stopping = working or self.working(frozen=True), stopping or Stopping()
        products, tangent = working.products, working
        kept = products.coefficients.all if kept is None else kept
        for _ in range(_MAX_TANGENTS):
            params, repaired = find_root(tangent, kept, stopping)
            moved = squared_distance(products, params, tangent.products.initial)
            # The next step would be about the square of this one.
            if self.design.link.is_linear or moved < stopping.tol**1.5:
                return Solution(self, working, params, kept, repaired)
            tangent = self.tangent(working, params)
        raise no_root(products.coefficients, params)

    @cached_property
    def _taken(self) -> dict[str, Any]:
        """Shared with the stages that `with_settings` gives."""
        return {}

    @property
    def treated(self) -> Treated:
        if "treated" not in self._taken:
            given = (self.settings.known_scores, self.settings.classifier, self.blips)
            self._taken["treated"] = fit_treatment(self.design, self.panels, *given)
        return self._taken["treated"]

    @property
    def products(self) -> CrossProducts:
        if "products" not in self._taken:
            self._taken["products"] = take_products(self.design, self.treated, len(self.blips))
        return self._taken["products"]

    @property
    def course(self) -> Course:
        if "course" not in self._taken:
            course = course_of(self.treated.panels)
            if self.design.study.identification.centres:  # the levels allow for what persists
                course = course._replace(persistence=0.0, slopes=np.zeros(2))
            self._taken["course"] = course
        return self._taken["course"]

    def safely_weighted(self) -> Stage:
        """The stage under independence, if the "sequential" weighting would mislead."""
        is_at_risk = self.weighting == "sequential" and not is_diagonal(self.settings.struct)
        if is_at_risk and self.course.is_persistent:
            return self.with_settings(weighting="independence")
        return self

    def checked(self) -> Stage:
        """Raise now if the data cannot identify the model."""
        _ = self.products
        return self

    @property
    def fits_propensity(self) -> bool:
        """Whether that is a regression of this stage's own. A later stage borrows one."""
        treated = self.treated
        return len(treated.model.params) > 0 and not treated.nuisance.borrowed

    @property
    def weighting(self) -> str:
        return self.settings.weighting or "gee"

    def _bind(self, products: CrossProducts) -> WorkingCorrelation:
        return bind(self.settings.struct, products, self.weighting != "gee")

    def working(self, frozen: bool = False) -> WorkingCorrelation:
        """A new binding unless it is frozen: a plug-in has state, which fits must not share."""
        if frozen or self.weighting == "independence":
            struct, known = self._taken.get(self.weighting, (None, None))
            if struct is not self.settings.struct:
                known = self._bind(self.products)
                known = known if known.constant else Frozen(known, self.weighting != "independence")
                self._taken[self.weighting] = self.settings.struct, known
            return known
        working = self._bind(self.products)
        return freeze_if_running_away(working) if self.weighting == "sequential" else working

    def tangent(self, working: WorkingCorrelation, params: Array) -> WorkingCorrelation:
        """`working` with an equation that is exact at `params`."""
        if self.design.link.is_linear:
            return working
        products = self.products.at(params)
        return working.on(products) if isinstance(working, Frozen) else self._bind(products)

    def run(
        self,
        job: Callable[[WorkingCorrelation], T],
        frozen: bool = False,
        used: WorkingCorrelation | None = None,
    ) -> T:
        """Run a job that iterates, and again with the structure frozen if that will not settle.

        A binding that an earlier job `used` lends its tables.
        """
        try:
            return job(self.working(frozen) if used is None or used.stateful else used)
        except Unsettled:
            return job(self.working(frozen=True))

    def sharing(self, **changes: Any) -> Stage:
        other = replace(self, **changes)
        vars(other)["_taken"] = self._taken
        return other

    def with_settings(self, **changes: Any) -> Stage:
        """The same cross-products under another structure or weighting."""
        return self.sharing(settings=replace(self.settings, **changes))

    def noting(self, *remarks: Finding) -> Stage:
        """A remark replaces an earlier one of its code."""
        latest = {each.code: each for each in (*self.remarks, *remarks)}
        return self.sharing(remarks=tuple(latest.values()))

    def with_rows(
        self, design: Design, panels: Partitions[Panel], nuisance: Nuisance | None = None
    ) -> Stage:
        """Other columns, outcomes or weights for the same rows, under the same propensities."""
        other = replace(self, design=design, panels=panels.persist())
        other._taken["treated"] = self.treated.on(other.panels, nuisance)
        return other

    def with_design(self, design: Design) -> Stage:
        """A revised design. The propensity is fitted again only if its columns have changed."""
        panels = self.treated.panels.map(design.complete)
        if np.array_equal(design.propensity, self.design.propensity):
            return self.with_rows(design, panels)
        return replace(self, design=design, panels=panels.persist())

    def as_written(self) -> Stage:
        """The stage without what a fit has revised."""
        design = self.design.as_written()
        if design is self.design:
            return self.sharing(remarks=())
        return Stage(design, self.panels.map(design.complete), self.settings)

    def assignment(self, identification: Identification) -> Stage:
        """The stage that has the instrument as its treatment, under this assumption."""
        design, panels = self.design.assigned, self.panels.map(Panel.assigned).persist()
        counts = panels.total(departures_from, design.treatment.kind == "dose")
        pattern = pattern_of(
            design.treatment.name, counts[0], counts[1], identification.fewest_starts
        )
        design = design.with_study(identification=identification, pattern=pattern)
        other = replace(self, design=design, panels=panels, remarks=())
        if "treated" in self._taken:
            other._taken["treated"] = self.treated.on(self.treated.panels.map(Panel.assigned))
        return other

    def on_units(self, which: Array) -> Stage:
        """The stage as written on these subjects, or clusters, each as often as it is listed.

        Cross-fitted propensities stand, and regressions of treatment and dropout are fitted again.
        """
        design = self.design.as_written()
        rows = self if self.settings.classifier is None else self.treated
        (panel,) = rows.panels.map(design.complete).parts
        panels = Partitions[Panel]([with_given_weights(panel).take_units(which)])
        if panel.given_weights is None:
            return Stage(design, averaging_one(panels), self.settings)
        return Stage(design, with_fit_weights(design, panels), self.settings)

    def unweighted(self) -> Stage:
        """The stage without its weights for dropout."""
        return Stage(self.design, averaging_one(self.panels.map(with_given_weights)), self.settings)

    def unscored(self) -> Stage:
        """The stage without its propensities, unless they are known."""
        if self.settings.known_scores:
            return self
        return replace(self, panels=self.panels.map(_without_propensity))


def _without_propensity(panel: Panel) -> Panel:
    return replace(panel, propensity=None)


@dataclass(eq=False)
class Solution:
    """A stage's coefficients, 0 where not `kept`, with each subject's influence on them."""

    stage: Stage
    working: WorkingCorrelation
    params: Array
    kept: Array
    repaired: bool

    @cached_property
    def sandwich(self) -> Sandwich:
        return Sandwich(self.stage.tangent(self.working, self.params), self.params, self.kept)
