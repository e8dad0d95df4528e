"""What a fit found, in the few plain sentences that open its report."""

from collections.abc import Iterator

from .._data.formula.derived import Derived
from .._fitting.fitted import FittedModel
from .._identification.resolve import UNPLANNED_OUTCOMES
from .._utils.checks import listed, plural
from . import blocks, individual, summary
from .formats.sentences import changed
from .labels import Labels
from .policies import words as policy_words

_MOST_NAMED = 5  # modifiers in a sentence; the tables have them all


def _average(fitted: FittedModel, alpha: float, label: Labels) -> Iterator[str]:
    design, average = fitted.design, fitted.answers.average
    if average is None:
        yield str(blocks.average(fitted, alpha, label))
        return
    outcome, is_ratio = label(design.outcome.name), design.link.is_ratio
    table = average.table(design.link, None, alpha)
    if len(design.treatment.curve) > 1:
        yield f"The response of {outcome} to {label(design.treatment.name)} was fitted as a curve."
        return
    if design.study.outcome.ends_follow_up:
        outcome = (
            f"the {'hazard' if design.study.timeline.periods else 'per-visit risk'} of {outcome}"
        )
    pairs = zip(blocks.contrast_names(design, label), table.itertuples(), strict=True)
    clauses = [changed(name, outcome, row, alpha, is_ratio) for name, row in pairs]
    fewest, most = fitted.visits  # only where these are equal does each subject count alike
    rows = f"the {design.n_rows:,} visits of " if fewest < most else ""
    if design.study.timeline.periods:
        rows = "the follow-up of "
    elif design.population == "treated":
        rows = f"the {design.study.treated_visits} among "
    elif design.study.dropout:
        rows = "the visits of "
    whom = f"{fitted.n_subjects:,} subjects"
    if fitted.n_clusters:
        whom += f" in {fitted.n_clusters:,} clusters"
    if design.flow.n_unknown_past:
        whom += ", from their second visit on"
    yield f"On average over {rows}{whom}, {'; '.join(clauses)}."


def _scope(fitted: FittedModel, alpha: float, label: Labels) -> Iterator[str]:
    """Where the average could be taken for the answer to a wider question."""
    study = fitted.design.study
    if fitted.answers.average is None:
        return
    yield from study.identification.scope(fitted.design, label)
    if (first_stage := fitted.answers.first_stage) is not None:
        *_, row = first_stage.table(design := fitted.design, alpha).itertuples()
        (offer,), outcome = (
            blocks.contrast_names(design.assigned, label),
            label(design.outcome.name),
        )
        yield f"By itself, {changed(offer, outcome, row, alpha, design.link.is_ratio)}."
    if study.outcome.ends_follow_up:
        yield "That is among those still at risk, and not the risk over the whole follow-up."
    elif study.timeline.death:
        yield "That is among those who were alive at each visit."
    if study.fitted_start is not None:
        yield "That is the effect at the visit at which treatment starts."
    if fitted.has_finding(UNPLANNED_OUTCOMES):
        yield (
            "Some visits have no outcome, and this is the effect of the treatment at those that "
            "do, not of the whole course."
        )


def _few(names: list[str]) -> str:
    rest = len(names) - _MOST_NAMED
    return listed(names if rest < 2 else [*names[:_MOST_NAMED], f"{rest} more"])


def _modifiers(fitted: FittedModel, label: Labels) -> Iterator[str]:
    found = fitted.answers.evidence
    if not (found and found.terms):
        return
    if found.confirmed is None or not fitted.was_selected:
        yield f"{summary.modification_note(fitted)}."
        return
    if individual.differs_unnamed(fitted):
        yield individual.UNNAMED
        return
    if not found.selected.any():
        yield "No candidate was selected as changing the effect, though a weak one may be missed."
        return
    frame = found.frame().query("selected")
    # A line is selected with its curve or its product, which then speaks for it.
    parts = {part for term in frame.index for part in _lines_of(fitted, term)}
    frame = frame[~frame.index.isin(parts)]
    sure = [label(term) for term in frame.index[frame["confirmed"]]]
    others = []
    for term, rivals in frame.loc[~frame["confirmed"], "rivals"].items():
        name = label(term)
        if rivals:
            name += f" (or {' or '.join(map(label, rivals))} in its place)"
        others.append(name)
    claims = [f"differed by {_few(sure)}"] if sure else []
    claims += [f"seemed to differ by {_few(others)}, which is not confirmed"] if others else []
    yield f"The effect {', and '.join(claims)}."


def _lines_of(fitted: FittedModel, term: str) -> set[str]:
    shapes = (c for c in fitted.design.columns if isinstance(c, Derived) and c.term == term)
    return {parent.term for column in shapes for parent in column.parents}


def finding(
    fitted: FittedModel, n_warnings: int, alpha: float, label: Labels, risks: list[str]
) -> str:
    """`risks` are sentences on those over time."""
    label, caveat = label.in_prose(fitted.design), fitted.design.study.identification.caveat()
    if fitted.design.study.dropout:
        caveat += ", and allows for dropout that the earlier visits explain"
    if fitted.imputations is not None and fitted.imputations.by_us and fitted.imputations.filled:
        caveat += ", and takes the imputed values as missing at random"
    if n_warnings:
        caveat += f", and is subject to the {plural(n_warnings, 'warning')} below"
    effect = [*_average(fitted, alpha, label), *_scope(fitted, alpha, label), *risks]
    if (starts := fitted.answers.event_study) is not None:
        effect = list(policy_words.finding(starts, fitted.design, alpha, label))
    return " ".join([*effect, *_modifiers(fitted, label), f"{caveat}."])
