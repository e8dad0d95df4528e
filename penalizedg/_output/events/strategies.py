"""A comparison of strategies within a report."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from ..._questions.strategies.comparison import Comparison
from .. import courses
from ..formats.document import Heading, Part
from ..formats.sentences import rounded
from ..labels import Labels


def strategy_parts(
    comparison: Comparison,
    alpha: float,
    label: Labels,
    figure: Callable[[Callable[[], Any], str], Part],
) -> Iterator[Part]:
    is_risk = comparison.measure == "risk"
    yield Heading("Risks over time" if is_risk else "Strategies")
    caption = f"{courses.measure_name(comparison, label)}, had everyone followed each strategy."
    yield figure(partial(courses.plot_comparison, comparison, alpha, label, None), caption)
    yield from courses.comparison_parts(comparison, alpha, label)


def in_a_sentence(comparison: Comparison, alpha: float, label: Labels) -> list[str]:
    """The last risks and their difference, if there are just two."""
    if (
        comparison.measure != "risk"
        or len(comparison.names) != 2
        or comparison.subgroups is not None
    ):
        return []
    risks = courses.means_table(comparison, alpha)["mean"].xs(comparison.visits[-1], level="visits")
    (row,) = courses.effects_table(comparison, alpha).iloc[-1:].itertuples()
    effect, lower, upper = (text.replace("-", "\N{MINUS SIGN}") for text in rounded(row))
    first, second = (courses.strategy_name((name,), comparison, label) for name in comparison.names)
    when = f"Over {comparison.visits[-1]} visits"
    if (periods := comparison.design.study.timeline.periods) is not None:
        when = f"By {label(periods.time)} {comparison.times[-1]:g}"
    kind = "ratio" if comparison.scale.is_ratio else "difference"
    return [
        f"{when}, the risk would have been {risks.iloc[1]:.1%} under {second} and "
        f"{risks.iloc[0]:.1%} under {first}: a {kind} of {effect} ({100 * (1 - alpha):g}% interval "
        f"{lower} to {upper})."
    ]
