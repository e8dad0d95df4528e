"""Mean outcomes under two treatments, for everyone or by subgroup, and the effects between them.

A mean is a ratio of sums of the rows' scores. A subject's influence on it is its own share of those
sums, plus its influence on each estimate that the scores use times the mean's gradient there. Under
"bias_reduced" a corrected score is taken at the estimates without that subject, as in a jackknife.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._correlation.base import Identity, Weighting
from ..._correlation.frozen import Frozen
from ..._data.panel import Panel, per_subject, sum_chunks
from ..._identification.levels.other_half import OtherHalf
from ..._methods.base import FullModel
from ..._snmm.centring import Halves
from ..._snmm.coefficients import Coefficients
from ..._snmm.course import Course
from ..._snmm.equation import Equation
from ..._snmm.nuisance import through_blips
from ..._snmm.treatment import TreatmentModel
from ..._stage.sandwich import Sandwich
from ..._stage.stage import Stage
from ..._utils.checks import Array, known
from ..._utils.errors import EstimationError
from ..._utils.partitions import Partitions
from ..contrasts import Contrast
from ..estimates import Estimates, stacked
from ..weak import strength_of
from .members import Members
from .scores import Modelled, RowFit, Scoring, corrected, received, residuals

# Im f(x + i h) / h is f'(x) to rounding for any small h, as nothing is subtracted.
COMPLEX_STEP = 1e-20


@dataclass(frozen=True, eq=False)
class _Earlier:
    """What a subject's earlier visits predict of a later one's residual and treatment."""

    structure: Weighting
    dependence: Any
    course: Course

    def expected(self, equation: Equation, chunk: Panel, scaled: Array) -> Array:
        """From residuals that are divided by their spread, as the equation's are."""
        return self.structure.predicted(chunk, self.dependence, scaled) * equation.spreads(chunk)


@dataclass(frozen=True, eq=False)
class _Averager:
    """Results run through the contrasts, within each through the subgroups, and then the scores.

    A panel's `inherited` has the influences on the stage's `Nuisance`, and then on `params`.
    """

    scores: Modelled
    params: Array
    contrasts: list[Contrast]
    n_groups: int
    model: TreatmentModel
    earlier: _Earlier | None
    blips: tuple[Coefficients, ...]

    def row_fit(self, chunk: Panel, leave_out: bool = False) -> RowFit:
        """With `leave_out`, a link that bends gets the predictors' moves as a complex step."""
        equation, table = self.scores.equation, self.scores.equation.coefficients
        predictors, propensity = table.slopes(self.params) @ chunk.columns, chunk.propensity
        if leave_out:
            assert chunk.inherited is not None
            moves = chunk.units.spread(chunk.inherited[-len(table) :])
            moves *= chunk.columns[table.columns]
            shifts = (table.treatments == np.arange(-1, len(table.main))[:, None]) @ moves
            if not equation.link.is_linear:
                shifts = shifts * COMPLEX_STEP * 1j
            predictors = predictors - shifts
            propensity = self.model.left_out(chunk, chunk.inherited[: len(self.model.params)])
        assert propensity is not None
        untreated = predictors[:1] + (0.0 if chunk.offset is None else chunk.offset)
        zeros = np.zeros((1, chunk.n_rows))
        fit = RowFit(untreated, predictors[1:], propensity, chunk.outcome[None], zeros, zeros)
        if self.earlier is None:
            return fit
        scaled = residuals(equation, chunk, fit) / equation.spreads(chunk)
        expected = self.earlier.expected(equation, chunk, scaled)
        return fit._replace(expected=expected, carried=self.earlier.course.carried(chunk))

    def _slopes(self, chunk: Panel, fit: RowFit, contrast: Contrast, name: str) -> Array:
        """Each row's scores' slopes in the values `name`, shaped (scores, values, rows)."""
        values = getattr(fit, name)
        if name not in self.scores.reads:
            return np.zeros((self.scores.width, *values.shape))
        steps = COMPLEX_STEP * 1j * np.eye(len(values))[..., None]
        moved = (self.scores(chunk, fit._replace(**{name: values + s}), contrast) for s in steps)
        return np.stack([each.imag for each in moved], axis=1) / COMPLEX_STEP

    def _gradients(self, chunk: Panel, fit: RowFit, members: Members) -> Iterator[Array]:
        """For each contrast, the sums' slopes in all that `inherited` holds."""
        equation, table = self.scores.equation, self.scores.equation.coefficients
        n_sums = members.count * self.scores.width
        if self.earlier is not None:
            regressors = equation.uncentred(chunk)[:-1]
            through_earlier = self.earlier.expected(equation, chunk, regressors)

        def through(slopes: Array, columns: Array) -> Array:
            """From (scores, values, rows) to (sums, values, columns)."""
            products = members.matrix(slopes.reshape(-1, chunk.n_rows)) @ columns.T
            return products.reshape(n_sums, slopes.shape[1], len(columns))

        for contrast in self.contrasts:
            slopes = partial(self._slopes, chunk, fit, contrast)
            in_columns = through(np.hstack([slopes("untreated"), slopes("effects")]), chunk.columns)
            in_params = in_columns[:, 1 + table.treatments, table.columns]
            if self.earlier is not None:
                in_params -= through(slopes("expected"), through_earlier)[:, 0]
            parts = [np.zeros((n_sums, len(self.model.params)))]
            if "propensity" in self.scores.reads and len(self.model.params):
                pulled = self.model.in_predictors(chunk, slopes("propensity"))
                parts = [through(pulled, chunk.columns[self.model.columns]).reshape(n_sums, -1)]
            if chunk.weight_slopes is not None:
                parts.append(
                    members.matrix(self.scores(chunk, fit, contrast)) @ chunk.weight_slopes.T
                )
                in_outcome = members.matrix(slopes("outcome")[:, 0])
                if equation.is_centred and self.blips:
                    in_levels = members.matrix(slopes("expected")[:, 0])
                    in_levels = in_levels if members.codes is None else in_levels.toarray()
                    in_outcome = in_outcome + Halves.of(chunk).through_levels(in_levels)
                parts.append(through_blips(chunk, in_outcome, self.blips))
            yield np.hstack([*parts, in_params])

    def _counts(self, chunk: Panel, members: Members, contrast: Contrast) -> Array:
        """Each subgroup's subjects, its treated rows, and its units with each treatment."""
        given = np.array([received(chunk, end) for end in (contrast.target, contrast.base)])
        if self.scores.equation.coefficients.design.treatment.kind == "dose":
            given = np.array([(chunk.treatment != 0).any(axis=0), np.ones(chunk.n_rows)])
        members = replace(members, weights=1.0 * (members.weights > 0))
        counted = given[:1] if self.scores.over == "treated" else np.ones((1, chunk.n_rows))
        subjects = np.count_nonzero(members.subject_sums(chunk, counted), axis=2)
        units = np.count_nonzero(members.subject_sums(chunk.units, given), axis=2)
        units *= members.sums(given * self.scores.equation.link.informs(chunk.outcome)) > 0
        return np.hstack([subjects, members.sums(given[:1]).astype(int), units])

    def sums(self, chunk: Panel) -> tuple[Array, ...]:
        fit, members = self.row_fit(chunk), self.scores.members(chunk, self.n_groups)
        return (
            np.vstack([members.sums(self.scores(chunk, fit, each)) for each in self.contrasts]),
            np.vstack(list(self._gradients(chunk, fit, members))),
            np.vstack([self._counts(chunk, members, each) for each in self.contrasts]),
        )

    def influences(self, chunk: Panel, totals: Array, gradients: Array, leave_out: bool) -> Array:
        """On the means of each average: (own sum - mean own count + gradient move) / count."""
        fit, members = self.row_fit(chunk, leave_out), self.scores.members(chunk, self.n_groups)
        scores = (_along_tangent(self.scores(chunk, fit, each)) for each in self.contrasts)
        shares = np.concatenate([members.subject_sums(chunk.units, each) for each in scores])
        sums = shares + (gradients @ chunk.inherited).reshape(shares.shape)
        means, counts = (totals[:, :-1] / totals[:, -1:])[..., None], totals[:, -1:, None]
        if leave_out:  # but a subject who is most of a subgroup leaves little to divide by, or none
            rest = counts - shares[:, -1:]
            counts = np.where(rest > 1e-9 * counts, np.maximum(rest, counts / 2), counts)
        return ((sums[:, :-1] - means * sums[:, -1:]) / counts).reshape(means.size, -1)


def _along_tangent(scores: Array) -> Array:
    """The others' scores move along their tangent, by the gradient, so a subject's own must too.

    Otherwise one who carries a rare term alone would add the exponential of that term's move.
    """
    return scores.real + scores.imag / COMPLEX_STEP if np.iscomplexobj(scores) else scores


def _influences(panel: Panel, averager: _Averager, rows: int, totals: Array, *others: Any) -> Array:
    def function(chunk: Panel) -> Array:
        return averager.influences(chunk, totals, *others)

    return per_subject(panel, function, totals[:, :-1].size, rows)


def _in_subgroups(panel: Panel, codes: Array) -> Panel:
    return replace(panel, subgroups=codes)


def _inheriting(panel: Panel, influences: Array) -> Panel:
    return replace(panel, inherited=influences)


class StandardizedMeans:
    """The means of one fit, whose `sandwich` is at `params` and gave the `influences`.

    `subgroups` is their number and each row's. `gradients` has the means' slopes in `params`.
    `scoring` puts another score in the place of the average effect's.
    """

    def __init__(
        self,
        stage: Stage,
        sandwich: Sandwich,
        params: Array,
        influences: Partitions[Array],
        contrasts: list[Contrast],
        over: str,
        subgroups: tuple[int, Partitions[Array]] | None = None,
        correct: bool = False,
        leave_out: bool = False,
        scoring: Scoring | None = None,
    ) -> None:
        working, treated, equation = sandwich.working, stage.treated, sandwich.equation
        if over == "treated" and stage.design.treatment.kind == "dose":
            raise EstimationError("A dose has no group of the treated to average over; use 'all'.")
        panels, count = working.panels, 1
        if subgroups is not None:
            count, panels = subgroups[0], panels.map(_in_subgroups, subgroups[1])
        structure = (working.estimated if isinstance(working, Frozen) else working).structure
        earlier = None
        if correct and stage.weighting != "gee" and not isinstance(structure, Identity):
            earlier = _Earlier(structure, sandwich.dependence, stage.course)
        if correct and equation.is_centred:
            earlier = _Earlier(OtherHalf(), None, stage.course)
        scoring = scoring or (corrected if correct else None)
        scores = scoring(equation, over, panels, count) if scoring else Modelled(equation, over)
        averager = _Averager(scores, params, contrasts, count, treated.model, earlier, stage.blips)
        totals, gradients, counts = sum_chunks(panels, averager.sums, rows=working.chunk_rows)
        if not counts[:, 0].all():
            raise EstimationError("A subgroup has no treated row. Merge it, or use over='all'.")
        if gradients[:, : -len(params)].any():
            influences = stacked(treated.nuisance.influences(treated.panels), influences)
        else:
            gradients = gradients[:, -len(params) :]
            averager = replace(averager, model=replace(treated.model, params=np.empty(0)))
        panels = panels.map(_inheriting, influences)
        arguments = (averager, working.chunk_rows, totals, gradients, correct and leave_out)
        values = totals[:, :-1] / totals[:, -1:]
        in_params = gradients[:, -len(params) :].reshape(*totals.shape, -1)
        self.gradients = (in_params[:, :-1] / totals[:, -1:, None]).reshape(-1, len(params))
        on_means = panels.map(_influences, *arguments).persist()
        self.means = Estimates(
            values.ravel(),
            on_means,
            counts.repeat(scores.width - 1, axis=0),
            stage.products.n_units,
        )
        self.totals, self.row_fit = totals[:, -1], averager.row_fit


def comparison(equation: Equation, means: Array) -> tuple[Array, Array]:
    """The effect from each pair of `means`, and its slopes in all of them."""
    values, slopes = equation.compare(means[::2], means[1::2])
    return values, (np.eye(len(values))[..., None] * slopes.T).reshape(len(values), -1)


def effects_of(equation: Equation, means: Estimates) -> Estimates:
    return means.through(*comparison(equation, means.values))


def standardize(
    full: FullModel,
    contrasts: list[Contrast],
    over: str,
    subgroups: tuple[int, Partitions[Array]] | None,
    correct: bool,
    scoring: Scoring | None = None,
) -> StandardizedMeans:
    leave_out = full.method.cov_type == "bias_reduced"
    fit = (full.stage, full.sandwich, full.params, full.influences)
    return StandardizedMeans(*fit, contrasts, over, subgroups, correct, leave_out, scoring)


def _with_few_treated(full: FullModel, contrasts: list[Contrast], means: Estimates) -> Estimates:
    """A corrected mean rests on the few's own outcomes, and so lacks what their blip borrowed."""
    sandwich, few = full.sandwich, known(full.sandwich.few_treated)
    slopes = comparison(sandwich.equation, means.values)[1]
    in_blip = np.zeros((len(contrasts), len(full.params)))
    in_blip[:, few.main] = [each.target - each.base for each in contrasts]
    in_blip *= full.stage.design.outcome.unit
    own = means.combined(slopes).influences
    least = full.influences.map(partial(np.matmul, in_blip))
    lifts = few.lifts(sandwich.working.panels, own, least)
    on_targets = np.linalg.pinv(slopes * (np.arange(len(means.values)) % 2 == 0))
    added = lifts.map(partial(np.matmul, on_targets))
    return replace(means, influences=means.influences.map(np.add, added).persist())


def means_of(
    full: FullModel,
    contrasts: list[Contrast],
    over: str = "all",
    subgroups: tuple[int, Partitions[Array]] | None = None,
) -> Estimates:
    """The published fit's averages are not corrected, but for "overlap", which it never had."""
    correct = full.is_corrected or over == "overlap"
    means = standardize(full, contrasts, over, subgroups, correct).means
    if full.stage.design.instrument is not None:
        means = replace(means, strength=strength_of(full.sandwich))
    if correct and subgroups is None and full.sandwich.few_treated is not None:
        return _with_few_treated(full, contrasts, means)
    return means


def average(
    full: FullModel,
    contrasts: list[Contrast],
    over: str = "all",
    subgroups: tuple[int, Partitions[Array]] | None = None,
) -> Estimates:
    return effects_of(full.sandwich.equation, means_of(full, contrasts, over, subgroups))
