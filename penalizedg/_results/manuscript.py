"""The part of the results that a paper needs: descriptive tables, figures and the report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._inference import balance, describe, effects
from .._inference.contrasts import read_contrasts
from .._utils.checks import check_between, check_choice, level_label
from .blocks import contrast_names
from .effects import EffectResults
from .labels import Labels
from .plots import effects as effect_plots
from .plots import overlap, selection
from .report import StudyReport, compose


class ManuscriptResults(EffectResults):
    """Tables and figures."""

    def sample_flow(self) -> pd.DataFrame:
        """The rows and subjects that were given, that each rule dropped, and that were used.

        Returns
        -------
        DataFrame
            `rows` and `subjects`. A row counts under the first rule that drops it, and a subject
            under the rule that drops their last row, so the lines add up.
        """
        return describe.sample_flow(self._estimate)

    def baseline_table(
        self, *, visits: str = "all", labels: Mapping[str, str] | None = None
    ) -> pd.DataFrame:
        """The covariates by treatment received, unweighted: a paper's first table.

        Parameters
        ----------
        visits : {"all", "first"}, default "all"
            Describe every row used, or each subject's first.
        labels : dict, optional
            Readable names for variables, terms and the treatment's levels.

        Returns
        -------
        DataFrame
            As text, the mean (SD) or count (%) overall and in each arm, or each third of a dose.
            `std_diff` is the standardised difference, between the two farthest arms.
        """
        check_choice("visits", visits, ("all", "first"))
        source, first_only = self.model._columns, visits == "first"
        return describe.baseline_table(self._problem, source, first_only, Labels(labels))

    def balance(self) -> pd.DataFrame:
        """How the covariates, their squares and their products differ between the treatments.

        Returns
        -------
        DataFrame
            The standardised difference, treated less untreated, `before` and `after` overlap
            weighting. With more arms it is that of the two farthest; for a dose it is a
            correlation. A propensity regression balances its own terms `by_construction`, so
            only the other rows can show that it is wrong. Squares and products are of centred
            covariates, and of many products the 45 worst are shown.
        """
        return balance.balance(self._problem.products, self._estimate.propensity_params is not None)

    def plot_path(self, ax: Any = None, *, labels: Mapping[str, str] | None = None) -> Any:
        """Plot the modifiers' coefficients and the criterion along the penalty path of ``fit``.

        Parameters
        ----------
        ax : Axes or pair of Axes, optional
            Where to draw. A single Axes is split in two.
        labels : dict, optional
            Readable names for variables, terms and the treatment's levels.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return selection.path(self._estimate, Labels(labels), ax)

    def _forest(self, alpha: float, label: Labels) -> tuple[pd.DataFrame, list[str], list[str]]:
        """The effects of `plot_effects` by contrast, their rows' names, and variables left out."""
        tables, names, skipped = [self.average_effect(alpha=alpha)], ["Average effect"], []
        count = len(tables[0])
        for variable, table in self._subgroups(alpha):
            if table is None:
                skipped.append(label(variable))
                continue
            levels = list(table.index.get_level_values(-1)[: len(table) // count])
            shown = ["no", "yes"] if levels == [0, 1] else map(level_label, levels)
            names += [f"{label(variable)}: {level}" for level in shown]
            tables.append(table)
        contrasts = np.concatenate([np.arange(len(t)) // (len(t) // count) for t in tables])
        table = pd.concat(tables, ignore_index=True).iloc[np.argsort(contrasts, kind="stable")]
        return table, names, skipped

    def plot_effects(
        self,
        modifier: str | None = None,
        *,
        alpha: float = 0.05,
        ax: Any = None,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """Plot the average effect, overall and in the subgroups of each selected modifier.

        A continuous modifier is cut into thirds. The effects are those of `average_effect`.

        Parameters
        ----------
        modifier : str, optional
            Instead, plot the selected model's effect along this variable, with the other
            modifiers at their means.
        alpha : float, default 0.05
            One less the coverage.
        ax : Axes, optional
            Where to draw.
        labels : dict, optional
            Readable names for variables, terms and the treatment's levels.

        Returns
        -------
        matplotlib.figure.Figure
        """
        estimate, design, label = self._estimate, self._estimate.design, Labels(labels)
        if modifier is None:
            table, names, _ = self._forest(alpha, label)
            return effect_plots.forest(design, table, names, alpha, label, ax)
        blips = [effects.Blip(estimate, each, alpha) for each in read_contrasts(design, None)]
        tables, counts = [effects.effect_along(estimate, blip, modifier) for blip in blips], None
        if self.model._rows is not None:
            counts = describe.rows_along(self._problem, self.model._columns, tables[0].index)
        names = contrast_names(design, label)
        return effect_plots.curve(design, tables, names, counts, alpha, label, ax)

    def plot_overlap(self, ax: Any = None, *, labels: Mapping[str, str] | None = None) -> Any:
        """Plot the propensities of the treated and the untreated rows.

        With more arms it shows each arm's probability, which should stay clear of 0. For a dose
        it shows the variation that the covariates leave, on which the estimate rests.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        labels : dict, optional
            Readable names for variables, terms and the treatment's levels.

        Returns
        -------
        matplotlib.figure.Figure
        """
        edges, counts = balance.overlap_counts(self._problem.products)
        return overlap.overlap(self._estimate.design.treatment, edges, counts, Labels(labels), ax)

    def report(
        self,
        fname: Any = None,
        *,
        title: str | None = None,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
    ) -> StudyReport:
        """Gather the tables, the figures, the warnings and a methods paragraph in one document.

        Parameters
        ----------
        fname : str or path, optional
            Save it there at once, as `StudyReport.save` does.
        title : str, optional
            Replaces the default title.
        labels : dict, optional
            Readable names for variables, terms and the treatment's levels.
        alpha : float, default 0.05
            One less the coverage of the intervals.

        Returns
        -------
        StudyReport
        """
        check_between("alpha", alpha, 0, 1)
        self._complete()
        report = compose(self, title, labels, alpha)
        if fname is not None:
            report.save(fname)
        return report
