"""Drive any `CovStruct` through statsmodels' own protocol."""

import sys
from functools import cached_property
from typing import Any

import numpy as np

from .._data.panel import Panel
from .._snmm.equation import residual_vectors
from .._snmm.products import CrossProducts
from .._utils.checks import Array
from .._utils.errors import EstimationError
from .._utils.limits import MAX_PLUGIN_ENTRIES
from .._utils.linalg import gram, quadratic_forms, to_correlation
from . import base
from .base import MAX_CORRELATION, Levels, Systems, Weighting, WorkingCorrelation, log_ratio
from .gee_view import attach, gap_matrices


class _SubjectMatrices(Weighting):
    """The estimate is a stack of W for each number of visits."""

    def weigh(self, chunk: Panel, dependence: list[Array], values: Array) -> Array:
        decorrelated = np.empty_like(values)
        for (_, rows), matrices in zip(chunk.size_groups, dependence, strict=True):
            base.weigh_rows(decorrelated, values, rows, matrices)
        return decorrelated


def defined_at(struct: Any, method: str) -> int | None:
    """How far up the structure's classes `method` is defined; None if only by the base class."""
    for depth, owner in enumerate(type(struct).__mro__):
        if method in vars(owner):
            is_base = owner.__name__ == "CovStruct" and owner.__module__.startswith("statsmodels")
            return None if is_base else depth
    return None


class PluginAdapter(WorkingCorrelation):
    chunk_rows = sys.maxsize  # a structure refers to subjects by their number in the whole panel
    guessed = stateful = True

    def __init__(self, products: CrossProducts, template: Any, sequential: bool) -> None:
        (panel,) = products.panels.parts
        if (entries := int(np.sum(panel.sizes**2))) > MAX_PLUGIN_ENTRIES:
            raise ValueError(
                f"The model is too large: {type(template).__name__} needs a matrix for each "
                f"subject, {entries:,} entries in all, and the limit is {MAX_PLUGIN_ENTRIES:,}. "
                "The 'exchangeable' and 'ar1' structures have no such limit."
            )
        self.products, self.panels, self.structure = products, products.panels, _SubjectMatrices()
        self._panel, self._equation, table = panel, products.equation, products.coefficients
        self._sequential = sequential
        endog, exog = products.equation.working_outcome(panel), table.raw_exog(panel)
        self._struct, self._view = attach(template, panel, endog, exog)
        matrix = defined_at(template, "covariance_matrix")
        solve = defined_at(template, "covariance_matrix_solve")
        self._by_solving = matrix is None or (solve is not None and solve < matrix)
        self._gaps = gap_matrices(self._struct)

    def systems(self, params: Array) -> Systems:
        matrices, repaired = [], []
        for row, scale in zip(params, self.products.residual_variance(params), strict=True):
            dependence, flag = self._update(row, scale)
            found = base.weighted_products(
                self._panel, self._equation, self.structure, [dependence]
            )
            matrices.append(found[0])
            repaired.append(flag)
        # The matrices are as large as the data, and only a single fit's are ever used again.
        kept = [dependence] if len(params) == 1 else []
        return Systems(np.array(matrices), kept, np.array(repaired))

    @cached_property
    def _squares(self) -> Array:
        """The cross-products of the regressors' subject totals, and of their rows."""
        regressors = self._equation.regressors(self._panel)
        return np.array([gram(self._panel.subject_sums(regressors)), gram(regressors)])

    def levels(self, params: Array) -> Levels:
        """Guess that the estimate follows the residuals' pooled correlation within subjects.

        With k the most visits, that is (sum of squared totals / sum of squares - 1) / (k - 1).
        """
        totals, rows = quadratic_forms(self._squares, residual_vectors(params))
        size = max(self._panel.sizes.max(), 2)
        alpha = np.clip(totals / rows - 1, -MAX_CORRELATION, MAX_CORRELATION * (size - 1))
        return Levels(log_ratio(alpha / (size - 1), size), np.zeros(len(params), dtype=bool))

    def fitted_struct(self, dependence: Any) -> Any:
        # The caller has just asked for this estimate, so the structure still holds it.
        return self._struct

    def _update(self, params: Array, scale: float) -> tuple[list[Array], bool]:
        table = self._equation.coefficients
        unit = table.design.outcome.unit
        self._view.set_residuals(unit * self._equation.residuals(self._panel, params))
        self._struct.update(table.to_user(params))
        dependence, repaired = [], False
        for subjects, rows in self._panel.size_groups:
            matrices = np.empty((*rows.shape, rows.shape[1]))
            for out, subject in zip(matrices, subjects.tolist(), strict=True):
                self._read_matrix(out, subject, scale * unit**2)
            repaired |= self._repair(matrices)
            dependence.append(base.weighting_matrices(matrices, self._sequential))
        return dependence, repaired

    def _read_matrix(self, out: Array, subject: int, variance: float) -> None:
        """Write the subject's working covariance, divided by sigma squared, to `out`."""
        if self._gaps is not None:
            out[:] = self._struct.dep_params ** self._gaps[subject]
            return
        means = self._view.cached_means[subject][0]
        if self._by_solving:
            spreads, identity = np.ones(len(out)), np.eye(len(out))
            solved = self._struct.covariance_matrix_solve(means, subject, spreads, [identity])
            out[:] = np.linalg.inv(solved[0])
            out /= 1.0 if np.allclose(np.diag(out), 1) else variance
            return
        answer = self._struct.covariance_matrix(means, subject)
        if not isinstance(answer, tuple) or len(answer) != 2 or np.shape(answer[0]) != out.shape:
            raise ValueError(
                f"{type(self._struct).__name__}.covariance_matrix must return a pair: the "
                f"subject's matrix, here of shape {out.shape}, and True if it is a correlation."
            )
        out[:] = answer[0] if answer[1] else np.divide(answer[0], variance)

    def _repair(self, matrices: Array) -> bool:
        variances = np.einsum("kii->ki", matrices)
        is_finite = np.isfinite(matrices).all() and np.all(variances > 0)
        if not (is_finite and np.allclose(matrices, matrices.swapaxes(1, 2))):
            raise EstimationError(
                f"{type(self._struct).__name__} gave a matrix that is not finite, not symmetric "
                f"or has no positive diagonal; its dep_params are "
                f"{getattr(self._struct, 'dep_params', None)!r}."
            )
        correlations = to_correlation(matrices)
        try:
            np.linalg.cholesky(correlations - base.SINGULAR * np.eye(matrices.shape[1]))
        except np.linalg.LinAlgError:
            bad = base.needs_repair(correlations)
            spread, clipped = np.sqrt(variances[bad]), base.clip_eigenvalues(correlations[bad])
            matrices[bad] = clipped * spread[:, None] * spread[..., None]
            return True
        return False
