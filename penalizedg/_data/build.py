"""Run the design stages over a data set's partitions."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._utils.checks import Array
from .._utils.limits import MAX_COLUMNS, check_imputations, max_design_bytes
from .._utils.partitions import Partitions
from .._utils.warnings import Finding, InputWarning, warning
from .design import Design, not_rowwise_error
from .doubts import doubts_about_numbers, doubts_about_treatment, naming_causes, quoting_text
from .formula.columns import Column, code_terms, spline_columns, standardized
from .formula.factors import Categories, Factor, learn
from .formula.levels import doubts_about_levels
from .formula.terms import Formulas
from .known_scores import known_propensity, match_scores, refuse_other_arms
from .links import LINKS
from .panel import Panel
from .reading import rows as row_stage
from .reading.cleaning import as_numbers
from .reading.flow import merge_flows
from .reading.rows import Request, Rows
from .reading.source import Source, keep
from .slips.numbers import refuse_codes, refuse_two_values
from .survey import Survey, evaluate_rows, merge_surveys, survey_rows
from .time_column import time_column
from .treatments import Treatment, code_treatment, find_instrument, find_treatment, split_terms


@dataclass(frozen=True, eq=False)
class Specification:
    """A model as the caller gave it, by formula or by arrays.

    `unordered` names the categorical columns whose partitions leave the levels' order open.
    `was_read` says that the caller's own rows have passed the checks for slips. Frames that the
    package derives from them, as by filling blanks, are not judged again.
    """

    formulas: Formulas
    factors: dict[str, Factor]
    request: Request
    unordered: tuple[str, ...] = ()
    was_read: bool = False

    @property
    def outcome_variables(self) -> list[str]:
        """Those that only the outcome reads."""
        outcome = self.formulas.outcome
        others = {v for code, f in self.factors.items() if code != outcome for v in f.variables}
        return [name for name in self.factors[outcome].variables if name not in others]

    def asking(self, **changes: Any) -> "Specification":
        return replace(self, request=replace(self.request, **changes))

    def with_columns(self, names: Iterable[str]) -> "Specification":
        """For frames that have these variables as columns, though the caller's had them beside."""
        return self.asking(variables={**self.request.variables, **{name: name for name in names}})


class Given(NamedTuple):
    """The caller's data as frames of whole subjects, and the model. `join` is `Source`'s."""

    frames: Partitions[pd.DataFrame]
    spec: Specification
    join: Any = None


@dataclass(frozen=True, eq=False)
class Dataset:
    """A design with its rows. `source` labels row-level output and finds subgroups.

    They were read from `frames` by `spec`.
    """

    design: Design
    panels: Partitions[Panel]
    source: Source
    frames: Partitions[pd.DataFrame]
    spec: Specification

    def with_panels(self, panels: Partitions[Panel], design: Design | None = None) -> "Dataset":
        panels = panels.persist()
        source = replace(self.source, rows=panels.map(getattr, "source_rows"))
        return replace(self, design=design or self.design, panels=panels, source=source)


def build_dataset(
    frames: Partitions[pd.DataFrame], spec: Specification, given: Given | None = None
) -> Dataset:
    """Read, clean and code the data. If `frames` were amended, `given` has the caller's own."""
    request = with_flags(frames, spec)
    with quoting_text(frames, request):
        rows = frames.map(row_stage.read_rows, request)
        read = partial(rows.stream, row_stage.pick_variables)
        factors, rows, surveys = _evaluated(spec, rows, read)
        with naming_causes(merge_flows([survey.flow for survey in surveys])):
            survey = merge_surveys(surveys)
            if rows.lazy and survey.not_rowwise:
                raise not_rowwise_error(survey.not_rowwise[0], "in each partition")
            design = _plan(spec, factors, survey, rows)
    return _coded(design, frames, rows, replace(spec, request=request), survey, given)


def build_alike(frames: list[pd.DataFrame], spec: Specification) -> list[Dataset]:
    """Completed versions of one data set, with the levels, scales and knots that fit them all."""
    every = Partitions[pd.DataFrame](frames)
    request = with_flags(every, spec)

    def read(names: tuple[str, ...]) -> Iterator[dict[str, pd.Series]]:
        first, *others = rows.gather(row_stage.pick_variables, names)
        yield first
        yield from (
            version for version in others if not all(version[k].equals(first[k]) for k in names)
        )

    with quoting_text(Partitions(frames[:1]), request):
        rows = every.map(row_stage.read_rows, request)
        factors, rows, surveys = _evaluated(spec, rows, read)
        with naming_causes(surveys[0].flow):
            merged, first = merge_surveys(surveys), Partitions[Rows](rows.parts[:1])
            survey = replace(
                surveys[0], sample=merged.sample, bulk=merged.bulk, distinct=merged.distinct
            )
            design = replace(_plan(spec, factors, survey, first), ranges=merged.ranges)
    check_imputations(len(frames), len(design.columns), design.n_rows)
    return [
        _coded(
            design,
            Partitions([frame]),
            Partitions([version]),
            replace(spec, request=request),
            survey,
        )
        for frame, version, survey in zip(frames, rows.parts, surveys, strict=True)
    ]


def _evaluated(
    spec: Specification, rows: Partitions[Rows], read: Any
) -> tuple[dict[str, Factor], Partitions[Rows], list[Survey]]:
    """`read` gives the variables that the stateful transforms learn from."""
    if any(not f.is_column for f in spec.factors.values()) and not rows.total(len):
        raise _no_rows(merge_surveys(rows.gather(survey_rows)))
    factors = {code: learn(factor, read) for code, factor in spec.factors.items()}
    rows = rows.map(evaluate_rows, list(factors.values()))
    surveys = rows.gather(survey_rows, len(rows.parts) if rows.lazy else 1)
    if not any(survey.n_rows for survey in surveys):
        raise _no_rows(merge_surveys(surveys))
    return factors, rows, surveys


def _coded(
    design: Design,
    frames: Partitions[pd.DataFrame],
    rows: Partitions[Rows],
    spec: Specification,
    survey: Survey,
    given: Given | None = None,
) -> Dataset:
    request = spec.request
    score_order: list[int] = []
    if request.propensity_scores:
        score_order, doubts = match_scores(design.assigned, list(request.propensity_scores), rows)
        if not spec.was_read:
            refuse_other_arms(design.assigned, score_order, rows, frames, request)
        design = replace(design, findings=[*design.findings, *_findings(doubts)])
    design = replace(design, flags=request.flags)
    mean_weight = survey.total_weight / max(survey.n_rows, 1)
    panels = rows.map(_build_panel, design, mean_weight, score_order).persist()
    source_rows = panels.map(getattr, "source_rows")
    given = given or Given(frames, spec)
    as_given = replace(request, variables=given.spec.request.variables)
    source = keep(given.frames, source_rows, as_given, given.join, survey.time_unit)
    return Dataset(design, panels, source, frames, replace(spec, was_read=True))


def _findings(doubts: Iterable[str]) -> list[Finding]:
    return [warning(InputWarning, "input", doubt) for doubt in dict.fromkeys(doubts)]


def with_flags(frames: Partitions[pd.DataFrame], spec: Specification) -> Request:
    """Blanks are values in flags of "Y" or nothing, and in variables that are tested for ""."""
    labels: dict[str, set[Any]] = {}
    for piece in frames.gather(row_stage.first_labels, spec.request.variables):
        for name, found in piece.items():
            labels.setdefault(name, set()).update(found)
    tested = {
        name
        for factor in spec.factors.values()
        if any(value in ("", b"") for value in factor.constants)
        for name in factor.variables
    }
    flags = tuple(name for name, found in labels.items() if len(found) == 1 or name in tested)
    return replace(spec.request, flags=flags)


def _no_rows(survey: Survey) -> ValueError:
    worst = [f"{name!r} ({count} rows)" for name, count in survey.flow.most_missing(3)]
    advice = "Check the data, subset= and weights=."
    if worst:
        advice = f"Most often missing is {', '.join(worst)}: fill it in, or leave it out."
    return ValueError(
        f"There are no rows left to fit: {survey.flow.n_missing} have a missing value and "
        f"{survey.flow.n_unweighted} a weight of zero. {advice}"
    )


def _plan(
    spec: Specification, factors: dict[str, Factor], survey: Survey, rows: Partitions[Rows]
) -> Design:
    formulas, request, sample = spec.formulas, spec.request, survey.sample
    link = LINKS[request.link]
    outcome = sample[formulas.outcome]
    if isinstance(outcome, Categories):
        as_numbers(pd.Series(outcome.levels, name=formulas.outcome))
    if isinstance(outcome, Categories) or outcome.shape[1] > 1:
        raise ValueError(f"The outcome {formulas.outcome!r} must be one numeric column.")
    labels = {code: value for code, value in sample.items() if isinstance(value, Categories)}
    doubts = [doubt for code, v in labels.items() for doubt in doubts_about_levels(code, v)]
    treatment = find_treatment(formulas, factors, survey, request.treatment)
    treatment_free_terms, blips, propensity_terms = split_terms(
        formulas, factors, treatment, survey
    )
    if not spec.was_read:
        _refuse_slips(spec, factors, treatment, survey, rows)
    doubts += [*survey.doubts, *doubts_about_numbers(factors, survey)]
    doubts += _treatment_doubts(spec, treatment, survey, rows)
    doubts += link.doubts(formulas.outcome, treatment, survey, rows, request.offset is not None)
    models = code_terms([treatment_free_terms, *blips, propensity_terms], sample)
    if request.spline_df is not None:
        models[0] += _splines(models[0], factors, rows.parts[0], request.spline_df)
        if len(models[0]) + len(models[1]) > MAX_COLUMNS:
            raise ValueError(f"spline_df={request.spline_df} gives over {MAX_COLUMNS:,} columns.")

    # Centring is only a change of parameters where an intercept can absorb it.
    centred = [any(not column.parts for column in model) for model in models]
    places: dict[tuple[Column, bool], int] = {}
    treatment_free, *blip_places, propensity = (
        np.array([places.setdefault((column, flag), len(places)) for column in model], dtype=int)
        for model, flag in zip(models, centred, strict=True)
    )
    columns = [standardized(column, survey.bulk, flag) for column, flag in places]
    coded = code_treatment(treatment, survey)
    treatment_columns = [column for each in coded for column in each]
    repeated = [blip for blip, each in zip(blip_places, coded, strict=True) for _ in each]
    blip, blip_treatments = _blip_order(repeated)
    if len(treatment_free) + len(blip) > MAX_COLUMNS:
        raise ValueError(
            f"The model is too large: with a blip for each of {len(treatment_columns)} treatment "
            f"columns it has over {MAX_COLUMNS:,} coefficients. Use fewer candidates."
        )
    is_fitted = not (request.propensity_scores or request.has_learner)
    if is_fitted and len(propensity) * len(treatment_columns) > MAX_COLUMNS:
        raise ValueError(
            f"The propensity model is too large: {len(propensity):,} columns for each of "
            f"{len(treatment_columns)} treatment columns, where the limit is {MAX_COLUMNS:,} "
            "coefficients in all. Give it fewer terms with propensity=, or merge arms."
        )
    # Under a log link the outcome's zero is fixed, and the intercept absorbs its unit.
    outcome_column = Column(formulas.outcome, ((formulas.outcome, 0),))
    if link.is_linear:
        outcome_column = standardized(outcome_column, survey.bulk, centred[0])
    offsets = {role: getattr(request, role) for role in row_stage.OFFSETS}
    instrument = request.instrument and find_instrument(request.instrument, survey)
    return Design(
        factors=factors,
        levels={code: value.levels for code, value in labels.items()},
        outcome=outcome_column,
        treatment=treatment,
        columns=columns,
        treatment_columns=treatment_columns,
        treatment_free=treatment_free,
        blip=blip,
        blip_treatments=blip_treatments,
        propensity=propensity,
        not_rowwise=survey.not_rowwise,
        n_rows=survey.n_rows,
        two_valued=[code for code, values in survey.distinct.items() if len(values) == 2],
        ranges=survey.ranges,
        weighted=request.weights is not None,
        varying_weights=survey.varying_weights[:1],
        link=link,
        offsets={k: v if isinstance(v, str) else None for k, v in offsets.items() if v is not None},
        flow=survey.flow,
        findings=_findings(doubts),
        time=time_column(request, survey, rows, centred[0]),
        instrument=instrument,
        instrument_columns=tuple(code_treatment(instrument, survey)[0]) if instrument else (),
    )


def _refuse_slips(
    spec: Specification,
    factors: dict[str, Factor],
    treatment: Treatment,
    survey: Survey,
    rows: Partitions[Rows],
) -> None:
    outcome = factors[spec.formulas.outcome]
    refuse_codes("outcome", [outcome], survey, rows)
    refuse_codes("dose", [factors[code] for code in treatment.curve], survey, rows)
    if LINKS[spec.request.link].is_ratio:
        refuse_two_values(outcome, survey.distinct[outcome.code])


def _treatment_doubts(
    spec: Specification, treatment: Treatment, survey: Survey, rows: Partitions[Rows]
) -> Iterator[str]:
    yield from doubts_about_treatment(treatment, spec.factors, survey, rows)
    if isinstance(labels := survey.sample[treatment.code], Categories):
        yield from doubts_about_levels(treatment.code, labels, is_treatment=True)
        is_open = set(spec.factors[treatment.code].variables) & set(spec.unordered)
        if is_open and getattr(labels.contrast, "reference", None) is None:
            yield (
                f"The partitions' categories of {treatment.name!r} do not settle their order, so "
                f"the alphabet made {treatment.levels[0]!r} the reference. Name the reference "
                f"with C({treatment.name}, Treatment(...))."
            )


def _blip_order(blips: list[Array]) -> tuple[Array, Array]:
    """Each blip coefficient's column and treatment column. As in patsy, the latter runs fastest."""
    rank = {place: k for k, place in enumerate(dict.fromkeys(np.concatenate(blips).tolist()))}
    pairs = [(place, k) for k, blip in enumerate(blips) for place in blip.tolist()]
    columns, treatments = np.transpose(sorted(pairs, key=lambda pair: rank[pair[0]]))
    return columns, treatments


def _splines(
    treatment_free: Iterable[Column], factors: dict[str, Factor], rows: Rows, df: int
) -> list[Column]:
    """Spline columns for each covariate: its own term, or else its first transform."""
    linear = [c for c in treatment_free if len(c.parts) == 1 and c.name == c.codes[0]]
    chosen: dict[tuple[str, ...], Column] = {}
    for column in sorted(linear, key=lambda c: not factors[c.name].is_column):
        chosen.setdefault(factors[column.name].variables, column)
    return [new for c in chosen.values() for new in spline_columns(c, c.raw(rows.values), df)]


def _build_panel(rows: Rows, design: Design, mean_weight: float, score_order: list[int]) -> Panel:
    shape = (len(design.columns), len(rows))
    if 8 * shape[0] * shape[1] > max_design_bytes():
        raise ValueError(
            f"The model is too large: {shape[1]:,} rows by {shape[0]:,} columns need over half of "
            "this machine's memory. Use fewer columns, or pass a Dask DataFrame."
        )
    order, starts, subjects = row_stage.sort_rows(rows.roles["groups"], rows.roles["time"])
    roles = {role: array[order] for role, array in rows.roles.items()}
    if (repeat := row_stage.first_repeat(roles["time"], starts)) is not None:
        assert rows.times_as_given is not None
        time = rows.times_as_given.iloc[roles["source_rows"][repeat]]
        raise row_stage.repeated_visit(roles["groups"][repeat], time)

    columns, outcome = np.empty(shape), np.empty(len(rows))
    treatment = np.empty((len(design.treatment_columns), len(rows)))
    offers = np.empty((len(design.instrument_columns), len(rows)))
    if len(rows):
        values = {code: design.conform(code, value) for code, value in rows.values.items()}
        recipes = [*design.columns, design.outcome, *design.treatment_columns]
        recipes += design.instrument_columns
        for out, column in zip([*columns, outcome, *treatment, *offers], recipes, strict=True):
            np.subtract(column.raw(values)[order] if column.parts else 1.0, column.centre, out=out)
            out /= column.unit
    propensity = roles.get("probabilities")
    if propensity is not None:
        given = (propensity.T, offers if len(offers) else treatment, roles["groups"])
        propensity = known_propensity(design.assigned, score_order, *given)
    design.link.check_outcome(design.outcome.name, outcome)
    panel = Panel(
        columns=columns,
        outcome=outcome,
        treatment=treatment,
        time=roles["time"].copy(),
        weights=roles["weights"] / mean_weight if design.weighted else np.ones(len(rows)),
        starts=starts,
        subjects=subjects,
        source_rows=roles["source_rows"],
        propensity=propensity,
        instrument=offers if len(offers) else None,
        offset=roles["offset"] / design.outcome.unit if "offset" in roles else None,
        dep_data=roles.get("dep_data"),
    )
    if "cluster" not in roles:
        return panel
    clusters = pd.factorize(roles["cluster"])[0]
    by_cluster = np.argsort(clusters[starts[:-1]], kind="stable")
    return replace(panel, clusters=clusters).take_subjects(by_cluster)
