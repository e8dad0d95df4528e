"""Solve the penalized estimating equations for many weights at once.

    target - derivative t = sigma^2 q(|t|) sign(t),    q the penalty's derivative

The equations have several roots. The method's is the one that minorize-maximize (MM) steps
reach from the unpenalized estimate, so each weight starts there. MM only approaches zero:
once it has settled, Newton steps on the support finish exactly, and the conditions are
checked off the support. A finish that fails its checks goes back to MM.

The systems come from a `Curve` where the structure allows one, and else are profiled one by one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._stage.newton import DAMP_AFTER, PATIENCE, Unsettled
from ..._utils.checks import Array
from ..selection import PathFits
from . import tuning
from .curve import Curve, Rough
from .penalties import Penalty
from .profiled import ProfiledEquations
from .ridge import RidgeSolver
from .stacks import Stack, keeps_orientation, shrinkage, solve_on_support

_SETTLED = 0.02  # a relative step this small ends the first round of MM; each retry takes a tenth
_FINEST = 1e-12  # below this, steps are rounding error
_ROUND = 10  # a round ends after this many steps over the root of its threshold, even if they swing
_SLACK = 2.5  # how stale a costly structure may be, in multiples of that step
_MAX_CHANGES = 8  # a finish whose support changes more often than this started too early
_BATCH_ENTRIES = 1_000_000  # the numbers in one batch's systems, which bounds the memory
_NUDGE = 1e-6  # the relative step of the penalty's numerical second derivative
_ROUNDING = 1e-9  # the relative error allowed to a solved system
_FEW = 4  # fewer weights than this need no more systems than a curve through them would


Source = Curve | ProfiledEquations


def join(parts: list[PathFits]) -> PathFits:
    return PathFits(*map(np.concatenate, zip(*parts, strict=True)))


def first_of_kind(support: Array, unshrunk: Array) -> Array:
    """For each fit, the first that must equal it: unshrunk fits on one support are one fit."""
    seen: dict[bytes, int] = {}
    pairs = enumerate(zip(support, unshrunk.tolist(), strict=True))
    return np.array([seen.setdefault(s.tobytes(), k) if flat else k for k, (s, flat) in pairs], int)


@dataclass(frozen=True)
class Solver:
    equations: ProfiledEquations
    penalty: Penalty
    maxiter: int
    tol: float
    tick: Callable[[], None] = lambda: None

    @cached_property
    def _curve(self) -> Curve:
        return Curve(self.equations, self.tol)

    @cached_property
    def _ridge(self) -> RidgeSolver:
        return RidgeSolver(self.equations.first.derivative[0])

    def solve(self, pen_wts: Array) -> PathFits:
        products, curve = self.equations.products, self._curve
        if curve.usable and (len(pen_wts) >= _FEW or curve.started):
            try:
                found = self._in_batches(curve, pen_wts, len(products.initial))
                curve.confirm(found.params[found.converged])
                return found
            except Rough:
                curve.usable = False
        return self._in_batches(self.equations, pen_wts, products.independence.size)

    def _in_batches(self, source: Source, pen_wts: Array, entries: int) -> PathFits:
        size = max(1, _BATCH_ENTRIES // entries)
        starts = range(0, len(pen_wts), size)
        return join([self._solve(source, pen_wts[k : k + size]) for k in starts])

    def _solve(self, source: Source, pen_wts: Array) -> PathFits:
        count = len(pen_wts)
        iterates = np.tile(self.equations.products.initial, (count, 1))
        flags = np.zeros((2, count), dtype=bool)
        found = PathFits(pen_wts, iterates, np.full(count, np.nan), *flags)
        steps = np.zeros(count, dtype=int)
        threshold, pending = _SETTLED, np.arange(count)
        while len(pending):
            self._approach(source, found, steps, pending, threshold)
            ready = pending[steps[pending] < self.maxiter]
            self._finish(source, found, steps, ready, _SLACK * threshold)
            pending = np.flatnonzero(~found.converged & (steps < self.maxiter))
            threshold = max(threshold / 10, _FINEST)
        return found

    def _count(self, steps: Array, active: Array) -> None:
        steps[active] += 1
        self.tick()
        may_swing = self.equations.met_repair and not self.equations.working.constant
        if may_swing and steps.max() > PATIENCE:
            raise Unsettled

    def _approach(
        self, source: Source, found: PathFits, steps: Array, active: Array, threshold: float
    ) -> None:
        """In place, repeat t <- (derivative + diag(sigma^2 q / |t|))^-1 target until it settles."""
        equations, iterates = self.equations, found.params
        guard = tuning.EPSILON * np.minimum(equations.units, 1)
        for taken in range(self.maxiter):
            params, pen_wt = iterates[active], found.pen_wt[active, None]
            if steps[active].any() or isinstance(source, Curve):
                profile: Stack = source.nearby(params, _SLACK * threshold)
            else:
                profile = equations.first
            before, scales = (equations.penalized(params), equations.scales(params))
            sizes = np.abs(before)
            ridge = scales[:, None] * self.penalty.derivative(sizes, pen_wt) / (guard + sizes)
            after = self._ridge.solve(profile, ridge, before)
            iterates[active] = equations.complete(profile, after)
            moving = np.any(np.abs(after - before) > threshold * np.maximum(pen_wt, sizes), axis=1)
            moving |= equations.distances(iterates[active] - params) > threshold**2 * scales
            self._count(steps, active)
            # Steps that swing to and fro never get small, and the damped finish can end them.
            active = active[moving & (steps[active] < self.maxiter)]
            if not len(active) or taken >= _ROUND / threshold**0.5:
                return

    def _finish(
        self, source: Source, found: PathFits, steps: Array, active: Array, slack: float
    ) -> None:
        """Solve exactly from the MM iterates in `found`, and record those that pass."""
        if not len(active):
            return
        equations = self.equations
        params, pen_wt = found.params[active], found.pen_wt[active, None]
        current = start = equations.penalized(params)
        signs = self._guess_signs(source.nearby(params, slack), params, pen_wt)
        changes = np.zeros(len(active), dtype=int)
        for taken in range(self.maxiter):
            support = signs != 0
            unshrunk = ~np.any(support & (self.penalty.derivative(np.abs(current), pen_wt) > 0), 1)
            leaders, which = np.unique(first_of_kind(support, unshrunk), return_inverse=True)
            anchors = params[leaders]
            exact = taken > 0 or not source.costly
            shared = source.exact(anchors) if exact else source.nearby(anchors, slack)
            profile = shared.take(which)
            anchors, scales = (anchors[which], equations.scales(anchors)[which, None])

            current, bend = self._newton_step(profile, scales, pen_wt, current, signs)
            params = equations.complete(profile, current)
            revised, solved = self._check(profile, scales, pen_wt, current, signs)
            changed = np.any(revised != signs, axis=1)
            # Newton can swing for ever across a kink of the penalty where no root lies.
            changes += changed | ~solved
            still = equations.distances(params - anchors) <= self.tol**2 * scales[:, 0]
            done = still & solved & ~changed & exact
            if done.any():
                # MM cannot reach an unstable root, nor has it settled if the root is far away.
                reach = np.maximum(pen_wt, np.abs(start) / 2)
                good = done & np.all((np.abs(current - start) <= reach) | (pen_wt == 0), axis=1)
                if len(curved := np.flatnonzero(good & ~unshrunk & bend.any(axis=1))):
                    systems = profile.take(curved)
                    good[curved] = keeps_orientation(systems, support[curved], bend[curved])
                passed = profile.take(np.flatnonzero(good))
                self._record(found, active[good], passed, params[good], scales[good])
            self._count(steps, active)

            if taken >= DAMP_AFTER:
                params = (params + anchors) / 2
            go_on = ~done & (changes <= _MAX_CHANGES) & (steps[active] < self.maxiter)
            if not go_on.any():
                return
            current = np.where(revised == signs, current, 0.0)
            active, params, pen_wt, current, start, signs, changes = (
                each[go_on] for each in (active, params, pen_wt, current, start, revised, changes)
            )

    def _guess_signs(self, profile: Stack, params: Array, pen_wt: Array) -> Array:
        """Zero for a small coefficient that would be zero if it alone could move."""
        current = self.equations.penalized(params)
        pull = profile.target - profile.times(current) + profile.diagonal * current
        bound = self.equations.scales(params)[:, None] * self._slope_at_zero(current, pen_wt)
        vanishing = (np.abs(current) <= pen_wt) & (np.abs(pull) <= bound)
        return np.where(vanishing, 0.0, np.copysign(1.0, current))

    def _slope_at_zero(self, like: Array, pen_wt: Array) -> Array:
        return self.penalty.derivative(np.zeros_like(like), pen_wt)

    def _newton_step(
        self, profile: Stack, scales: Array, pen_wt: Array, current: Array, signs: Array
    ) -> tuple[Array, Array]:
        """Solve on the support with q replaced by its tangent; also give sigma^2 q' there."""
        sizes, support = np.abs(current), signs != 0
        slope = self.penalty.derivative(sizes, pen_wt)
        nudge = _NUDGE * (sizes + pen_wt) + 1e-300
        bend = (self.penalty.derivative(sizes + nudge, pen_wt) - slope) / nudge
        target = profile.target - scales * (slope - bend * sizes) * signs
        extra = np.where(support, scales * bend, 0.0)
        return solve_on_support(profile, support, extra, target), extra

    def _check(
        self, profile: Stack, scales: Array, pen_wt: Array, current: Array, signs: Array
    ) -> tuple[Array, Array]:
        """The signs that the conditions call for, and whether the support's equations hold."""
        score = (profile.target - profile.times(current)) / scales
        slope = self.penalty.derivative(np.abs(current), pen_wt)
        crossed = (current * signs < 0) & (pen_wt > 0)
        entering = (signs == 0) & (np.abs(score) > slope * (1 + _ROUNDING))
        revised = np.where(crossed, 0.0, np.where(entering, np.sign(score), signs))
        rounding = _ROUNDING * profile.gross(np.abs(current)) / scales
        holds = np.abs(score - slope * signs) <= self.tol * pen_wt + rounding
        return revised, np.all(holds | (signs == 0), axis=1)

    def _record(
        self, found: PathFits, rows: Array, profile: Stack, params: Array, scales: Array
    ) -> None:
        """df = trace((H + E)^-1 H), which is the number of terms less trace((H + E)^-1 E)."""
        found.params[rows], found.converged[rows] = params, True
        found.repaired[rows] = profile.repaired
        sizes = np.abs(self.equations.penalized(params))
        support = sizes > 0
        slope = self.penalty.derivative(sizes, found.pen_wt[rows, None])
        ridge = np.divide(scales * slope, sizes, out=np.zeros_like(sizes), where=support)
        df = support.sum(axis=1) + float(len(self.equations.unpenalized))
        if len(shrunk := np.flatnonzero(ridge.any(axis=1))):
            df[shrunk] -= shrinkage(profile.take(shrunk), support[shrunk], ridge[shrunk])
        found.df[rows] = df
