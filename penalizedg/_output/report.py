"""One document with all that a co-author needs to read of an analysis."""

import base64
import html
import io
import os
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._checks.balance import balance as balance_of
from .._data.formula.derived import Curve
from .._data.panel import Panel
from .._fitting.fitted import FittedModel
from .._identification.resolve import UNPLANNED_OUTCOMES
from .._questions.analysis import Analysis
from .._questions.strategies.comparison import Comparison
from .._study.identification import Topic
from .._utils.checks import Array, import_extra, known, plural
from .._utils.errors import EstimationError
from .._utils.files import write
from . import blocks, describe, figures, individual, placebo, summary, trials
from .decisions import robustness_sentences
from .events.counts import event_table
from .events.strategies import in_a_sentence, strategy_parts
from .finding import finding
from .formats import word
from .formats.document import Figure, Heading, Part
from .formats.frames import from_frame
from .formats.tables import Table
from .labels import Labels
from .methods import methods
from .plots.effects import forest
from .policies import parts as policy_parts

_STYLE = """
body{font:16px/1.5 Georgia,serif;color:#222;background:#fff;max-width:50em;margin:2em auto;
padding:0 1em;overflow-wrap:break-word}
h1,h2,table{font-family:system-ui,sans-serif}h1{line-height:1.2}h2{margin-top:1.8em}
table{font-size:14px;font-variant-numeric:tabular-nums}caption{text-align:left;padding:.4em 0}
div{overflow-x:auto}figure{margin:1.5em 0}img{width:40em;max-width:100%}figcaption{font-size:90%}
"""
_DPI = 200  # sharp in print, at about 60 kB a figure
_WORST = 10  # rows of the balance table; the rest are better still
_MOST_CURVES = 6  # a page and a half; plot_effects(variable) draws any other
_IMBALANCE = 0.1  # the usual limit on a standardised difference
_OVERLAP = "The probability of treatment. Values near 0 or 1 mark rows that have no comparison."
_WHOLE_COURSE = (
    "The treatments at visits without an outcome are not part of this effect. "
    "compare_strategies() gives the effect of a whole course."
)
_DOSE_OVERLAP = "The variation in the dose, before and after allowing for the covariates."
_NO_ROWS = "The tables and figures that need the rows are left out, because those were removed."


class StudyReport:
    """What ``results.report()`` returns. A notebook displays it.

    Attributes
    ----------
    methods : str
        The methods paragraph, built from what was fitted.
    references : list of str
        The works that it cites.
    """

    def __init__(self, parts: list[Part], methods: str, references: list[str]) -> None:
        self._parts, self.methods, self.references = parts, methods, references

    def _repr_html_(self) -> str:
        body = "\n".join(map(_as_html, self._parts))
        return f'<main class="tex2jax_ignore mathjax_ignore">\n{body}\n</main>'

    def __repr__(self) -> str:
        return "<StudyReport: save() writes it as .html or .docx>"

    def as_html(self) -> str:
        """The report as one page that needs no other file."""
        title = next(part.text for part in self._parts if isinstance(part, Heading))
        return (
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width,initial-scale=1">\n'
            f"<title>{html.escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n"
            f"<body>\n{self._repr_html_()}\n</body>\n</html>\n"
        )

    def save(self, fname: Any) -> None:
        """Write the report.

        Parameters
        ----------
        fname : str or path
            A name that ends in ``.html``, or in ``.docx`` for Word, which needs the ``word`` extra.
        """
        suffix = Path(fname).suffix.lower() if isinstance(fname, str | os.PathLike) else None
        if suffix not in (".html", ".htm", ".docx"):
            raise ValueError(f"A report's file name must end in .html or .docx; got {fname!r}.")
        is_word = suffix == ".docx"
        write(word.render(self._parts) if is_word else self.as_html().encode(), fname)


def _as_html(part: Part) -> str:
    if isinstance(part, Heading):
        return f"<h{part.level}>{html.escape(part.text)}</h{part.level}>"
    if isinstance(part, Figure):
        data, caption = base64.b64encode(part.png).decode(), html.escape(part.caption)
        image = f'<img alt="{caption}" style="max-width:100%" src="data:image/png;base64,{data}">'
        return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"
    if isinstance(part, Table):
        return f"<div>{part.as_html()}</div>"
    return f"<p>{html.escape(part)}</p>"


def _figure(draw: Callable[[], Any], caption: str) -> Part:
    try:
        pyplot = import_extra("matplotlib.pyplot", "plot", "A figure")
    except ImportError as error:
        return f"Not shown: {caption} {error}"
    with pyplot.ioff():
        figure, out = draw(), io.BytesIO()
        try:
            figure.savefig(out, format="png", dpi=_DPI, metadata={"Software": None})
        finally:
            pyplot.close(figure)
    return Figure(out.getvalue(), caption)


def _pictures(analysis: Analysis, label: Labels, alpha: float) -> Iterator[Part]:
    """The subgroups of every selected modifier, and the course of the effect along each number."""
    design = analysis.fitted.design
    table, names, skipped = figures.forest(analysis, alpha, label)
    if len(names) > 1:
        comma = "" if blocks.average_name(design) == "Average effect" else ","
        for k, contrast in enumerate(blocks.contrast_names(design, label)):
            block = table.iloc[k * len(names) + 1 : (k + 1) * len(names)]
            title = f"{blocks.average_name(design)}{comma} in subgroups ({contrast})"
            yield blocks.effects(block, names[1:], design.link, alpha, title)
    if skipped:
        yield f"No subgroup effects could be estimated for {', '.join(skipped)}."
    if len(names) > 1:
        yield _figure(
            partial(forest, design, table, names, alpha, label, None),
            "The average effect, overall and within each selected modifier. The estimates come "
            "from the model with every candidate.",
        )
    modifiers = design.variables(analysis.fitted.coefficients.columns[analysis.fitted.kept_blip])
    others = " Modifiers that are not shown are at their means." if len(modifiers) > 1 else ""
    for variable in figures.numeric_modifiers(analysis.fitted)[:_MOST_CURVES]:
        try:
            yield _figure(
                partial(figures.plot_effects, analysis, variable, alpha, label, None),
                f"The effect along {label(variable)} in the selected model.{others}",
            )
        except EstimationError as error:
            yield f"The effect along {label(variable)} is not drawn: {error}"


def _unnamed(analysis: Analysis, label: Labels, alpha: float) -> Iterator[Part]:
    yield f"{individual.UNNAMED} {individual.ADVICE}"
    if analysis.has_rows and not analysis.stages[0].panels.lazy:
        draw = partial(individual.plot_individual, analysis, alpha, 0, label, None)
        try:
            yield _figure(draw, individual.CAPTION)
        except EstimationError as error:
            yield f"The rows' effects are not drawn: {error}"


def _modifiers(analysis: Analysis, label: Labels, alpha: float) -> Iterator[Part]:
    fitted = analysis.fitted
    if not len(fitted.coefficients.modifiers):
        return
    yield Heading("Modifiers")
    if fitted.answers.event_study is not None:
        yield "Modifiers are selected by the effect at the start. A later effect may have others."
    if (found := fitted.answers.evidence) and found.terms:
        yield blocks.evidence(fitted, label)
        yield from (*blocks.claims(found, label), summary.modification_note(fitted))
    if individual.differs_unnamed(fitted):
        yield from _unnamed(analysis, label, alpha)
    if analysis.has_rows and fitted.answers.event_study is not None:
        yield from policy_parts.within_modifiers(analysis, alpha, label)
    if analysis.has_rows and fitted.answers.average is not None:
        yield from _pictures(analysis, label, alpha)
    kept = fitted.table(alpha).iloc[fitted.kept_blip]
    yield blocks.coefficients(kept, fitted, alpha, label, "Selected model")
    yield from summary.unlike_the_average(fitted, alpha)
    reading = _how_to_read(fitted)
    if fitted.thresholds:
        reading += f" {blocks.CONDITIONAL_NOTE}"
    elif fitted.ignores_selection:
        reading += " These intervals ignore the selection."
    yield reading


def _how_to_read(fitted: FittedModel) -> str:
    if any(isinstance(column, Curve) for column in fitted.design.learned("blip")):
        return "Beside a curve, no row has a meaning of its own: read the pictures."
    if len(fitted.kept_blip) > len(fitted.coefficients.main):
        return "The treatment's own row is its effect with every selected modifier at 0."
    return "With no modifier selected, this model gives everyone the same effect."


def _baseline(analysis: Analysis, label: Labels) -> Iterator[Part]:
    study = analysis.fitted.design.study
    is_once = study.pattern.has_fixed_arms or study.timeline.periods is not None
    baseline = describe.baseline_table(analysis, is_once, label)
    if is_once:
        baseline = baseline.drop(index=["Rows"])
        if (
            is_empty := baseline.loc["Subjects"] == "0"
        ).any():  # nobody starts under that treatment
            baseline = baseline.loc[:, ~is_empty]
            baseline = baseline[["Overall"]] if len(baseline.columns) <= 3 else baseline
    baseline = baseline.rename(columns={"std_diff": "Std. diff."})
    rows = "at each subject's first visit" if is_once else "over all rows used"
    pooling = ", averaged over the imputations" if len(analysis.versions) > 1 else ""
    yield from_frame(baseline.round(3), Labels(), f"Covariates by treatment, {rows}{pooling}")
    if len(baseline.columns[1:-1]) > 2:
        yield "Each standardised difference is between the two groups that differ most."


def _chances(panel: Panel) -> Array:
    """The least and the greatest of each known probability, or expected dose."""
    chances = known(panel.propensity)
    return np.array([chances.min(axis=1, initial=np.inf), chances.max(axis=1, initial=-np.inf)])


def _has_one_chance(analysis: Analysis) -> bool:
    """Whether every row had the same known chances, which leaves no overlap or balance to check."""
    if analysis.fitted.propensity_source != "known":
        return False
    least, most = np.swapaxes(analysis.stages[0].treated.panels.gather(_chances), 0, 1)
    return np.allclose(least.min(axis=0), most.max(axis=0))


def _has_constant_propensity(fitted: FittedModel) -> bool:
    if fitted.propensity_params is None:
        return False
    return not any(fitted.design.columns[k].codes for k in fitted.propensity_columns)


def _balance_count(total: int, n_built_in: int, n_out: int) -> str:
    def some(count: int) -> str:
        return f"{count or 'none'} {'are' if count > 1 else 'is'}"

    checked = f"Of {total} {plural(total, 'term')} checked"
    out = f"{some(n_out)} out by more than {_IMBALANCE}, the usual limit."
    if not n_built_in:
        return f"{checked}, {out}"
    built_in = (
        f"{checked}, {some(n_built_in)} balanced by construction, and so cannot show a fault in "
        "the propensity model."
    )
    if n_built_in < total:
        return f"{built_in} Of the others, {out}"
    return built_in


def _comparability(analysis: Analysis, label: Labels) -> Iterator[Part]:
    if _has_one_chance(analysis):
        return
    is_dose = analysis.fitted.design.assigned.treatment.kind == "dose"
    if _has_constant_propensity(analysis.fitted):
        yield "The propensity is the same in every row, so it balances no covariate."
    else:
        caption = _DOSE_OVERLAP if is_dose else _OVERLAP
        yield _figure(partial(figures.plot_overlap, analysis, label, None), caption)
    balance = balance_of(analysis.stacked_products)
    open_to_fail = balance.loc[~balance["by_construction"], ["before", "after"]]
    if len(open_to_fail):
        worst = open_to_fail.sort_values("after", key=abs, ascending=False)[:_WORST]
        measure = "correlation with the dose" if is_dose else "standardised difference"
        worst = worst.round(3).rename(columns={"before": "unadjusted", "after": "adjusted"})
        yield from_frame(worst, label, f"The least balanced terms: {measure}")
        yield from analysis.fitted.design.study.identification.key_to(worst.index)
    n_out = int((open_to_fail["after"].abs() > _IMBALANCE).sum())
    yield _balance_count(len(balance), len(balance) - len(open_to_fail), n_out)


def compose(
    analysis: Analysis,
    title: str | None,
    label: Labels,
    alpha: float,
    compared: Comparison | str | None,
) -> StudyReport:
    """`compared` has any strategies to show, or why there are none."""
    fitted = analysis.completed()
    design, has_rows = fitted.design, analysis.has_rows
    has_average = fitted.answers.average is not None
    if title is None:
        title = f"The effect of {label(design.treatment.name)} on {label(design.outcome.name)}"
    findings = blocks.findings(fitted)
    notes = summary.notes(fitted, label)
    notes += [blocks.note_of(f, design, label) for f in findings if not f.is_warning]
    # These say how to read the tables, so they go under the first that needs them.
    keys = [blocks.RATIO_NOTE] if design.link.is_ratio else []
    if fitted.imputations is not None:
        keys.append(summary.imputed_note(fitted.imputations, label))
    notes = [note for note in notes if note not in keys]
    warnings = [f.message for f in findings if f.is_warning]
    flow = describe.sample_flow(fitted).rename(index=partial(_step, label)).rename_axis(None)
    paragraph, references = methods(fitted, alpha, label.in_prose(design))
    is_open = fitted.propensity_source != "known" and design.study.identification.covers(
        Topic.HIDDEN_CONFOUNDING
    )
    robustness = list(robustness_sentences(analysis, label, alpha)) if has_rows and is_open else []
    risks = in_a_sentence(compared, alpha, label) if isinstance(compared, Comparison) else []
    parts: list[Part] = [
        Heading(str(title), 1),
        finding(fitted, len(warnings), alpha, label, risks),
    ]
    if warnings:
        parts += [Heading("Warnings"), *warnings]
    parts += [
        Heading("Sample"),
        design.study.in_brief(label.in_prose(design)),
        from_frame(flow, Labels(), "Rows and subjects"),
    ]
    if fitted.answers.event_study is not None:
        parts.append(
            "Those are the rows behind the effect at the start. The event study also uses the "
            "rows before and after."
        )
    if has_rows:
        parts += _baseline(analysis, label)
        if design.study.outcome.ends_follow_up:
            parts.append(event_table(analysis, label))
        if design.study.timeline.periods is None:
            parts += trials.attrition_parts(analysis, label)
    else:
        parts.append(_NO_ROWS)
    parts.append(Heading("Effect"))
    if (starts := fitted.answers.event_study) is not None:
        parts += policy_parts.report_parts(starts, design, alpha, label, _figure)
    else:
        parts.append(blocks.average(fitted, alpha, label))
    parts += [*keys, *blocks.first_stage(fitted, alpha, label)]
    if fitted.has_finding(UNPLANNED_OUTCOMES):
        parts.append(_WHOLE_COURSE)
    if has_rows and has_average and design.study.timeline.periods is None:
        parts += trials.outcome_parts(analysis, label, alpha)
    if isinstance(compared, Comparison):
        parts += strategy_parts(compared, alpha, label, _figure)
    elif compared is not None:
        parts.append(compared)
    parts += _modifiers(analysis, label, alpha)
    if robustness:
        parts += [Heading("Sensitivity to hidden confounding"), *robustness]
    parts.append(Heading("Checks"))
    if not warnings:
        parts.append("The fit gave no warning.")
    parts += placebo.placebo_check(fitted, alpha)
    if has_rows:
        parts += _comparability(analysis, label)
    parts += [note for note in notes if not (isinstance(note, str) and note in paragraph)]
    parts += [Heading("Methods"), paragraph, Heading("References"), *references]
    parts = [_with_minus(part) if isinstance(part, str) else part for part in parts]
    return StudyReport(parts, _with_minus(paragraph), references)


def _with_minus(text: str) -> str:
    """A line may break after a hyphen, and the cut of a learned term would lose its sign."""
    return re.sub(r"(?<= at )-(?=\d)", "\N{MINUS SIGN}", text)


def _step(label: Labels, step: str) -> str:
    if step in ("given", "used"):
        return step.capitalize()
    rule, _, name = step.partition(" ")
    return f"Dropped: missing {label(name)}" if rule == "missing" and name else f"Dropped: {step}"
