"""The results of ``delayed_effects``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._fitting.fitted import FittedModel
from .._output import blocks
from .._output.formats.tables import Report, Table
from .._output.labels import Labels
from .._output.plots.effects import over_lags
from .._questions.courses.delayed import Delays
from .._storage import state as storage
from .._utils.warnings import Finding


def _without_rows(fitted: FittedModel) -> FittedModel:
    design = replace(fitted.design, varying_weights=[], ranges={})
    return replace(fitted, design=design, struct=None)


class DelayedEffects(storage.Saved):
    """The effect of one visit's treatment on the outcome at that visit and at later ones.

    It holds no rows of the data.
    """

    _called = "delayed effects"

    def __init__(self, delays: Delays) -> None:
        self._delays = replace(delays, estimates=[_without_rows(e) for e in delays.estimates])
        self._design = self._delays.estimates[0].design

    @property
    def _findings(self) -> list[Finding]:
        """What the later lags found, and the first fit did not."""
        first, *later = self._delays.estimates
        new: dict[Finding, int] = {}
        for lag, fitted in enumerate(later, 1):
            new = {f: lag for f in fitted.findings if f not in first.findings} | new
        ordered = sorted(new.items(), key=lambda item: item[1])
        return [f._replace(message=f"At lag {lag}: {f.message}") for f, lag in ordered]

    @property
    def selected_modifiers(self) -> dict[int, list[str]]:
        """The modifiers that were kept at each lag."""
        return {lag: each.selected_modifiers for lag, each in enumerate(self._delays.estimates)}

    @property
    def blip_params(self) -> pd.DataFrame:
        """The blip's coefficients, with a column for each lag; a dropped one is exactly 0."""
        columns = [each.params()[each.blip_names] for each in self._delays.estimates]
        return pd.DataFrame(dict(enumerate(columns))).rename_axis(columns="lag")

    def average_effect(self, cumulative: bool = False, *, alpha: float = 0.05) -> pd.DataFrame:
        """The average effect at each lag, from the models with every candidate.

        Parameters
        ----------
        cumulative : bool, default False
            The effect on the total of the outcomes up to each lag: the sum of the differences
            or, under the log link, a ratio of totals.
        alpha : float, default 0.05
            One less the coverage.

        Returns
        -------
        DataFrame
            The columns of ``results.average_effect()``, by lag and, if there are several, by arm.
        """
        index = pd.Index(range(len(self._delays.estimates)), name="lag")
        if len(names := [column.name for column in self._design.treatment_columns]) > 1:
            index = pd.MultiIndex.from_product([index, names], names=["lag", "contrast"])
        averages = self._delays.cumulative if cumulative else self._delays.separate
        return averages.table(self._design.link, index, alpha)

    def summary(self, alpha: float = 0.05, *, labels: Mapping[str, str] | None = None) -> Report:
        """Summarize the effects, the rows used and the modifiers at each lag.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage.
        labels : dict, optional
            Readable names for variables and terms.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        delays, design, label = self._delays, self._design, Labels(labels, self._design)
        contrasts, lags = blocks.contrast_names(design, label), range(len(delays.estimates))
        what = label(design.outcome.name)
        if len(contrasts) == 1:
            names = [f"Lag {k}" for k in lags]
            what += f" ({contrasts[0]})"
        else:
            names = [f"Lag {k}, {contrast}" for k in lags for contrast in contrasts]
        titles = {False: f"Average effect at each lag on {what}", True: "Cumulative effect"}
        parts: list[Table | str] = [
            blocks.effects(
                self.average_effect(k, alpha=alpha),
                names,
                design.link,
                alpha,
                title,
            )
            for k, title in titles.items()
        ]
        subjects = np.reshape(delays.separate.n_subjects, (len(lags), -1))[:, 0]
        rows = [[f"Lag {k}", f"{delays.n_rows[k]:,}", f"{subjects[k]:,}"] for k in lags]
        parts.append(Table(rows, "lrr", ["", "rows", "subjects"], "Rows used"))
        for lag, each in enumerate(delays.estimates):
            kept, title = each.table(alpha).iloc[each.kept_blip], f"Selected model at lag {lag}"
            parts.append(blocks.coefficients(kept, each, alpha, label, title))
        parts.append(design.study.in_brief(label.in_prose(design)))
        if design.study.fitted_start is None:
            parts.append(
                "A lag counts visits. Each effect holds the later treatments at the reference."
            )
        else:
            parts.append("A lag counts visits.")
        if delays.max_gap is not None:
            parts.append(f"Visits more than {delays.max_gap:g} apart are not consecutive.")
        if any(each.thresholds for each in delays.estimates):
            parts.append(blocks.CONDITIONAL_NOTE)
        elif delays.estimates[0].ignores_selection:
            parts.append("The selected models' intervals ignore selection.")
        if len(design.treatment.curve) > 1:
            parts.append(
                "The response is curved: a row is the average coefficient of one of its terms."
            )
        if design.link.is_ratio:
            parts.append(blocks.RATIO_NOTE)
        findings = [*delays.estimates[0].findings, *self._findings]
        return Report(parts + [finding.note for finding in findings])

    def plot(
        self,
        ax: Any = None,
        *,
        cumulative: bool = False,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """Plot the average effect over the lags, with its intervals.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        cumulative, alpha
            As in `average_effect`.
        labels : dict, optional
            Readable names for the treatment and the outcome.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = self.average_effect(cumulative, alpha=alpha)
        label = Labels(labels, self._design)
        return over_lags(self._design, table, bool(cumulative), alpha, label, ax)

    def __repr__(self) -> str:
        return f"<DelayedEffects: lags 0 to {len(self._delays.estimates) - 1}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __getstate__(self) -> dict[str, Any]:
        return storage.pack(delays=self._delays)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._delays = storage.unpack(state)["delays"]
        self._design = self._delays.estimates[0].design
