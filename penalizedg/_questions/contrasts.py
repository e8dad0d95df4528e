"""Which two treatments an effect compares, and how an effect is shown."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.design import Design
from .._data.links import Link
from .._data.panel import Panel
from .._stage.intervals import interval_columns
from .._utils.checks import Array, level_label, quoted
from .._utils.warnings import ExtrapolationWarning, warn

EFFECT_COLUMNS = ["effect", "std_err", "lower", "upper", "pvalue"]
_NEAR = 0.05  # of the doses' range: a round number just beyond it is no extrapolation


class Contrast(NamedTuple):
    """Two values of the treatment's columns, on the stored scale.

    With `from_received`, both are added to what each row received, as for one more unit of a dose.
    """

    label: str
    target: Array
    base: Array
    from_received: bool = False

    @property
    def arms(self) -> list[int]:
        """The places of the target and the base among the arms, the reference being 0."""
        return [int(end @ np.arange(1, len(end) + 1)) for end in (self.target, self.base)]

    def ends(self, chunk: Panel) -> tuple[Array, Array]:
        start = chunk.treatment if self.from_received else 0.0
        return self.target[:, None] + start, self.base[:, None] + start


def read_contrasts(design: Design, compare: Any) -> list[Contrast]:
    """The pair `compare` or else each treatment column's own effect, per unit."""
    treatment, columns = design.treatment, design.treatment_columns
    if compare is None:
        steps = np.diag([1 / column.unit for column in columns])
        return [
            Contrast(column.name, step, 0 * step, treatment.kind == "dose")
            for column, step in zip(columns, steps, strict=True)
        ]
    if np.ndim(compare) != 1 or len(compare) != 2 or len(set(compare)) != 2:
        raise ValueError(
            f"compare must be two different values of {treatment.name!r}, the one whose effect is "
            f"wanted first; got {compare!r}."
        )
    if treatment.kind == "dose":
        doses = pd.DataFrame({treatment.name: list(compare)})
        target, base = ends = design.encode(doses, np.empty(0, dtype=int), treatment=True).T
        if not np.isfinite(ends).all():
            raise ValueError(f"The dose's terms are not defined at {quoted(compare)}.")
        _warn_if_outside(design, compare)
    elif unknown := [arm for arm in compare if arm not in treatment.levels]:
        raise ValueError(
            f"compare names {quoted(unknown)}, but the levels of {treatment.name!r} are "
            f"{quoted(treatment.levels, 20)}."
        )
    else:
        indicators = np.eye(len(treatment.levels))[:, 1:]
        target, base = (indicators[treatment.levels.index(arm)] for arm in compare)
    return [Contrast(" vs ".join(map(level_label, compare)), target, base)]


def effect_table(
    link: Link, values: pd.Series, errors: Array, alpha: float, df: Any = np.inf, **more: Array
) -> pd.DataFrame:
    """Effects from the link's scale, and any `more` columns.

    A ratio's `std_err` stays that of its logarithm.
    """
    found = interval_columns(values.to_numpy(), errors, alpha, df)
    effect, lower, upper = (link.mean(found[name]) for name in ("coef", "lower", "upper"))
    columns = zip(EFFECT_COLUMNS, (effect, errors, lower, upper, found["pvalue"]), strict=True)
    return pd.DataFrame({**dict(columns), **more}, values.index)


def _warn_if_outside(design: Design, doses: Any) -> None:
    low, high = design.ranges.get(design.treatment.name, (-np.inf, np.inf))
    margin = _NEAR * (high - low)
    if outside := [dose for dose in doses if not low - margin <= dose <= high + margin]:
        warn(
            f"compare asks for a dose of {quoted(outside)}, but those given run from {low:.4g} to "
            f"{high:.4g}. The effect is extrapolated by the formula alone; compare doses within "
            "that range.",
            ExtrapolationWarning,
        )
