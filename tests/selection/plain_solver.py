"""The plain solver, an oracle for the fast one: every step profiles and factors whole systems.

It never reuses a system from nearby coefficients, which can tip a weight over to another root.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from penalizedg._methods.penalized.penalties import Penalty
from penalizedg._methods.penalized.profiled import Profile, ProfiledEquations
from penalizedg._methods.penalized.solver import join
from penalizedg._methods.selection import PathFits
from penalizedg._stage.newton import Unsettled
from penalizedg._utils.checks import Array
from penalizedg._utils.linalg import apply_matrices, solve_vectors

_EPSILON = 1e-6  # MM's guard against dividing by zero, the paper's value
_SETTLED = 0.02  # a relative step this small ends the first round of MM; each retry takes a tenth
_FINEST = 1e-12  # below this, steps are rounding error
_ROUND = 10  # a round ends after this many steps over the root of its threshold, even if they swing
_MAX_CHANGES = 8  # a finish whose support changes more often than this started too early
_DAMP_AFTER = 15  # Newton needs a handful of steps, so by now it is swinging
_PATIENCE = 150  # steps; several times what a structure that settles needs
_BATCH_ENTRIES = 1_000_000  # the numbers in one batch's systems, which bounds the memory
_NUDGE = 1e-6  # the relative step of the penalty's numerical second derivative
_ROUNDING = 1e-9  # the relative error allowed to a solved system


def _with_diagonal(matrices: Array, extra: Array) -> Array:
    count, size = extra.shape
    result = np.empty((count, size, size))
    result[:] = matrices
    result.reshape(count, size * size)[:, :: size + 1] += extra
    return result


def _on_support(matrices: Array, extra: Array, support: Array) -> Array:
    """Add `extra` to the diagonal, and make the rows off the support say "equal to zero"."""
    return _with_diagonal(matrices * support[:, :, None], np.where(support, extra, 1.0))


def first_of_kind(support: Array, unshrunk: Array) -> Array:
    """For each fit, the first that must equal it: unshrunk fits on one support are one fit."""
    seen: dict[bytes, int] = {}
    pairs = enumerate(zip(support, unshrunk.tolist(), strict=True))
    return np.array([seen.setdefault(s.tobytes(), k) if flat else k for k, (s, flat) in pairs], int)


@dataclass(frozen=True)
class PlainSolver:
    equations: ProfiledEquations
    penalty: Penalty
    maxiter: int
    tol: float
    tick: Callable[[], None] = lambda: None

    def solve(self, pen_wts: Array) -> PathFits:
        size = max(1, _BATCH_ENTRIES // self.equations.products.independence.size)
        return join([self._solve(pen_wts[k : k + size]) for k in range(0, len(pen_wts), size)])

    def _solve(self, pen_wts: Array) -> PathFits:
        count = len(pen_wts)
        iterates = np.tile(self.equations.products.initial, (count, 1))
        flags = np.zeros((2, count), dtype=bool)
        found = PathFits(pen_wts, iterates.copy(), np.full(count, np.nan), *flags)
        steps = np.zeros(count, dtype=int)
        threshold, pending = _SETTLED, np.arange(count)
        while len(pending):
            self._approach(pen_wts, iterates, steps, pending, threshold)
            found.params[pending] = iterates[pending]
            self._finish(found, steps, pending[steps[pending] < self.maxiter])
            pending = np.flatnonzero(~found.converged & (steps < self.maxiter))
            threshold = max(threshold / 10, _FINEST)
        return found

    def _count(self, steps: Array, active: Array) -> None:
        steps[active] += 1
        self.tick()
        if (
            steps.max() > _PATIENCE
            and self.equations.met_repair
            and not self.equations.working.constant
        ):
            raise Unsettled

    def _approach(
        self, pen_wts: Array, iterates: Array, steps: Array, active: Array, threshold: float
    ) -> None:
        """In place, repeat t <- (derivative + diag(sigma^2 q / |t|))^-1 target until it settles."""
        equations = self.equations
        guard = _EPSILON * np.minimum(equations.units, 1)
        for taken in range(self.maxiter):
            params, pen_wt = iterates[active], pen_wts[active, None]
            profile = equations.first
            if steps[active].any():
                profile = equations.exact(params)
            before, scales = (equations.penalized(params), equations.scales(params))
            sizes = np.abs(before)
            ridge = scales[:, None] * self.penalty.derivative(sizes, pen_wt) / (guard + sizes)
            after = solve_vectors(_with_diagonal(profile.derivative, ridge), profile.target)
            iterates[active] = equations.complete(profile, after)
            moving = np.any(np.abs(after - before) > threshold * np.maximum(pen_wt, sizes), axis=1)
            moving |= equations.distances(iterates[active] - params) > threshold**2 * scales
            self._count(steps, active)
            # Steps that swing to and fro never get small, and the damped finish can end them.
            active = active[moving & (steps[active] < self.maxiter)]
            if not len(active) or taken >= _ROUND / threshold**0.5:
                return

    def _finish(self, found: PathFits, steps: Array, active: Array) -> None:
        """Solve exactly from the MM iterates in `found`, and record those that pass."""
        if not len(active):
            return
        equations = self.equations
        params, pen_wt = found.params[active], found.pen_wt[active, None]
        current = start = equations.penalized(params)
        signs = self._guess_signs(equations.exact(params), params, pen_wt)
        changes = np.zeros(len(active), dtype=int)
        for taken in range(self.maxiter):
            support = signs != 0
            unshrunk = ~np.any(support & (self.penalty.derivative(np.abs(current), pen_wt) > 0), 1)
            leaders, which = np.unique(first_of_kind(support, unshrunk), return_inverse=True)
            anchors = params[leaders]
            profile = equations.exact(anchors)
            anchors, scales = (anchors[which], equations.scales(anchors)[which, None])
            if len(profile.derivative) > 1:
                profile = profile.take(which)

            current, jacobian = self._newton_step(profile, scales, pen_wt, current, signs)
            params = equations.complete(profile, current)
            revised, solved = self._check(profile, scales, pen_wt, current, signs)
            changed = np.any(revised != signs, axis=1)
            # Newton can swing for ever across a kink of the penalty where no root lies.
            changes += changed | ~solved
            still = equations.distances(params - anchors) <= self.tol**2 * scales[:, 0]
            done = still & solved & ~changed
            if done.any():
                # MM cannot reach an unstable root, nor has it settled if the root is far away.
                reach = np.maximum(pen_wt, np.abs(start) / 2)
                good = done & np.all((np.abs(current - start) <= reach) | (pen_wt == 0), axis=1)
                curved = np.flatnonzero(good & ~unshrunk)
                good[curved] = self._is_stable(profile, jacobian, support, curved)
                self._record(found, active, good, profile, params, scales)
            self._count(steps, active)

            if taken >= _DAMP_AFTER:
                params = (params + anchors) / 2
            go_on = ~done & (changes <= _MAX_CHANGES) & (steps[active] < self.maxiter)
            if not go_on.any():
                return
            current = np.where(revised == signs, current, 0.0)
            active, params, pen_wt, current, start, signs, changes = (
                each[go_on] for each in (active, params, pen_wt, current, start, revised, changes)
            )

    def _guess_signs(self, profile: Profile, params: Array, pen_wt: Array) -> Array:
        """Zero for a small coefficient that would be zero if it alone could move."""
        current = self.equations.penalized(params)
        pull = profile.target - apply_matrices(profile.derivative, current)
        pull += np.einsum("kii->ki", profile.derivative) * current
        bound = self.equations.scales(params)[:, None] * self._slope_at_zero(current, pen_wt)
        vanishing = (np.abs(current) <= pen_wt) & (np.abs(pull) <= bound)
        return np.where(vanishing, 0.0, np.copysign(1.0, current))

    def _slope_at_zero(self, like: Array, pen_wt: Array) -> Array:
        return self.penalty.derivative(np.zeros_like(like), pen_wt)

    def _newton_step(
        self, profile: Profile, scales: Array, pen_wt: Array, current: Array, signs: Array
    ) -> tuple[Array, Array]:
        """Solve on the support with q replaced by its tangent; also give that system."""
        sizes, support = np.abs(current), signs != 0
        slope = self.penalty.derivative(sizes, pen_wt)
        nudge = _NUDGE * (sizes + pen_wt) + 1e-300
        bend = (self.penalty.derivative(sizes + nudge, pen_wt) - slope) / nudge
        jacobian = _on_support(profile.derivative, scales * bend, support)
        target = support * (profile.target - scales * (slope - bend * sizes) * signs)
        return np.where(support, solve_vectors(jacobian, target), 0.0), jacobian

    def _check(
        self, profile: Profile, scales: Array, pen_wt: Array, current: Array, signs: Array
    ) -> tuple[Array, Array]:
        """The signs that the conditions call for, and whether the support's equations hold."""
        score = (profile.target - apply_matrices(profile.derivative, current)) / scales
        slope = self.penalty.derivative(np.abs(current), pen_wt)
        crossed = (current * signs < 0) & (pen_wt > 0)
        entering = (signs == 0) & (np.abs(score) > slope * (1 + _ROUNDING))
        revised = np.where(crossed, 0.0, np.where(entering, np.sign(score), signs))
        rounding = _ROUNDING * apply_matrices(np.abs(profile.derivative), np.abs(current)) / scales
        holds = np.abs(score - slope * signs) <= self.tol * pen_wt + rounding
        return revised, np.all(holds | (signs == 0), axis=1)

    @staticmethod
    def _is_stable(profile: Profile, jacobian: Array, support: Array, which: Array) -> Array:
        """Whether the penalty's concavity has left the orientation of the equations as it was."""
        derivative = np.broadcast_to(profile.derivative, jacobian.shape)[which]
        unpenalized = _on_support(derivative, np.zeros(support[which].shape), support[which])
        return np.linalg.slogdet(jacobian[which])[0] == np.linalg.slogdet(unpenalized)[0]

    def _record(
        self,
        found: PathFits,
        active: Array,
        good: Array,
        profile: Profile,
        params: Array,
        scales: Array,
    ) -> None:
        rows = active[good]
        found.params[rows], found.converged[rows] = params[good], True
        found.repaired[rows] = np.broadcast_to(profile.repaired, good.shape)[good]
        sizes = np.abs(self.equations.penalized(params[good]))
        support = sizes > 0
        slope = self.penalty.derivative(sizes, found.pen_wt[rows, None])
        ridge = np.divide(scales[good] * slope, sizes, out=np.zeros_like(sizes), where=support)
        df = support.sum(axis=1) + float(len(self.equations.unpenalized))
        if len(shrunk := np.flatnonzero(ridge.any(axis=1))):
            # trace((H + E)^-1 H) is the number of terms less trace((H + E)^-1 E).
            systems = np.broadcast_to(
                profile.derivative, (len(good), *profile.derivative.shape[1:])
            )[good]
            inverse = np.linalg.inv(_on_support(systems[shrunk], ridge[shrunk], support[shrunk]))
            df[shrunk] -= np.einsum("kii,ki->k", inverse, ridge[shrunk])
        found.df[rows] = df
