"""The published method: solve the penalized equations along a path, and choose from it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from ..._correlation.base import WorkingCorrelation
from ..._data.design import Design
from ..._learning.revising import with_expected_powers
from ..._stage.newton import Stopping
from ..._stage.sandwich import COV_TYPES, Sandwich, check_subjects
from ..._stage.stage import Solution, Stage
from ..._utils.checks import (
    Array,
    check_between,
    check_choice,
    check_count,
    python_value,
    quoted,
    read_flag,
)
from ..._utils.errors import EstimationError
from ..._utils.warnings import DroppedModifierWarning, Finding, remark, warning
from ..base import Choice, Method, find_modifiers
from ..evidence import STRONG, TermEvidence, may_have_missed, with_variances
from ..selection import Selection, dric, unpenalized_fit
from . import criteria
from .groups import group_path
from .path import solve_path, unit_free
from .penalties import Penalty, read_penalty
from .profiled import ProfiledEquations
from .solver import Solver

CRITERIA = ("dric", "wald", "stepwise")


@dataclass(frozen=True, eq=False, kw_only=True)
class Penalized(Method):
    """The arguments of ``fit``."""

    pen_wt: Array | None
    penalty: Penalty
    criterion: str
    standardize: bool
    n_pen_wt: int
    maxiter: int
    tol: float

    name, weighting, freezes, whole_terms = "Penalized", "gee", False, False

    @classmethod
    def read(cls, design: Design, **given: Any) -> Self:
        check_choice("criterion", given["criterion"], CRITERIA)
        check_choice("cov_type", given["cov_type"], COV_TYPES)
        check_count("n_pen_wt", given["n_pen_wt"], 2)
        check_count("maxiter", given["maxiter"])
        check_between("tol", given["tol"], 0, 1)
        given.update(
            standardize=read_flag("standardize", given["standardize"]),
            pen_wt=None if given["pen_wt"] is None else _read_pen_wt(given["pen_wt"]),
            penalty=copy.deepcopy(read_penalty(given["penalty"])),
            unpenalized=find_modifiers(design, given["unpenalized"]),
        )
        return cls(**{name: python_value(v) if np.isscalar(v) else v for name, v in given.items()})

    @property
    def stopping(self) -> Stopping:
        return Stopping(self.maxiter, self.tol)

    @property
    def selects(self) -> bool:
        return self.pen_wt is None or bool(self.pen_wt.any()) or self.criterion == "stepwise"

    @property
    def penalty_name(self) -> str:
        return type(self.penalty).__name__

    def choose(self, stage: Stage, tick: Callable[[], Any] = lambda: None) -> Choice:
        stage = with_expected_powers(stage)
        if self.criterion == "dric":
            check_subjects(stage.products.n_subjects, 1, "the DRIC and the sandwich covariance")
        else:
            purpose, products = f"criterion={self.criterion!r}", stage.products
            check_subjects(products.n_units, len(stage.design.blip), purpose, products.unit_name)
        return stage.run(partial(self._choose, stage, tick))

    def _choose(self, stage: Stage, tick: Callable[[], Any], working: WorkingCorrelation) -> Choice:
        products, table = working.products, working.products.coefficients
        candidates = self.candidates(table)
        always = np.delete(table.all, candidates)
        groups = np.unique(table.columns[candidates], return_inverse=True)[1]
        if len(table.main) > 1:
            path, units = group_path(working, always, candidates, groups, self)
        else:
            if self.standardize:
                units = unit_free(working, always, candidates)
            else:
                units = np.diag(table.unscale)[candidates]
            equations = ProfiledEquations(working, always, candidates, units)
            solver = Solver(equations, self.penalty, self.maxiter, self.tol, tick)
            path = solve_path(solver, self.pen_wt, self.n_pen_wt)
        if not path.converged.any():
            raise self.stopping.failure("No penalty weight")

        scores, supports = {"dric": dric(products, path)}, path.params[:, candidates] != 0
        if self.criterion != "dric":
            evidence = self._evidence(stage.solve(working, stopping=self.stopping), candidates)
            scores[self.criterion] = evidence.scores(supports)
        scores = {name: np.where(path.converged, value, np.nan) for name, value in scores.items()}
        chosen = criteria.choose(path, scores[self.criterion])
        fit, support = path.take(np.array([chosen])), supports[chosen]
        if self.criterion == "stepwise":
            support = evidence.search(support, groups)
        if self.criterion == "stepwise" or not shrinks(stage.design):
            kept = np.union1d(always, candidates[support])
            fit = unpenalized_fit(stage.solve(working, kept, self.stopping))
        score = dric(products, fit).item()
        selection = Selection(path, scores, chosen, fit, score, candidates, units)
        return Choice(stage, self, working, selection)

    def _evidence(self, full: Solution, candidates: Array) -> criteria.Evidence:
        products, block = full.stage.products, np.ix_(candidates, candidates)
        params = full.params[candidates]
        covariance = full.sandwich.covariance("bias_reduced")[block]
        if self.criterion == "wald":
            return criteria.wald(params, covariance, products.n_units)
        shape = full.sandwich.homoskedastic()[block]
        if products.is_clustered:
            shape = with_variances(shape, covariance)
        return criteria.stepwise(params, covariance, shape, products.n_units)

    def review(self, choice: Choice) -> tuple[Sandwich, TermEvidence | None, list[Finding]]:
        """The evidence is taken only if a screen says that the penalty may have missed a term."""
        kept, products = choice.selection.kept, choice.stage.products
        table = products.coefficients
        if len(kept) == len(table) or products.n_subjects <= len(table.blip):
            return choice.sandwich(kept), None, []
        wide, evidence, findings = choice.sandwich(table.all), None, []
        try:
            if may_have_missed(wide, np.delete(table.all, choice.selection.candidates), kept):
                evidence = choice.full_model.evidence(kept)
        except EstimationError as error:
            findings = [remark("unchecked", f"The dropped candidates were not checked. {error}")]
        if evidence is not None and (missed := evidence.missed()):
            message = (
                f"The penalty dropped {quoted(missed)} despite strong evidence of effect "
                f"modification (adjusted p < {STRONG}); see results.evidence. fit_adaptive() "
                "selects by that evidence."
            )
            findings = [warning(DroppedModifierWarning, "dropped-modifier", message)]
        return wide.within(kept), evidence, findings

    def ridge(self, selection: Selection, n_subjects: int) -> Array:
        """n q(|t|) / |t| for each kept coefficient."""
        params, candidates, units = selection.params, selection.candidates, selection.units
        sizes = np.abs(params[candidates] * units)
        slopes = self.penalty.derivative(sizes[None], selection.fit.pen_wt[:, None])[0]
        ridge = np.zeros(len(params))
        ridge[candidates] = n_subjects * units**2 * slopes / np.where(sizes > 0, sizes, np.inf)
        return ridge[selection.kept]

    def pen_wt_of(self, selection: Selection) -> float:
        """The weight that chose the terms, unless they were then searched from."""
        return float(selection.path.pen_wt[selection.chosen]) * (self.criterion != "stepwise")


def shrinks(design: Design) -> bool:
    """Whether the path's fits are exact, as in the published method, and not only its supports."""
    return design.link.is_linear and len(design.treatment_columns) == 1


def _read_pen_wt(pen_wt: Any) -> Array:
    values = np.atleast_1d(pen_wt)
    is_numeric = values.dtype.kind in "iuf" and values.ndim == 1 and len(values)
    if not is_numeric or not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError(
            f"pen_wt must be None, a finite number of 0 or more, or a list of them; got {pen_wt!r}."
        )
    return np.unique(values.astype(float))[::-1]
