"""The results' effects: on average, in subgroups and for given rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._data.reading.containers import several_columns
from .._output import figures
from .._questions.effects.interactions import subgroup_table
from .._questions.effects.outcomes import outcome_table
from .._questions.effects.profiles import selected_effects
from .._questions.effects.subgroups import average_table
from .._utils.checks import check_between, check_choice
from .._utils.threads import single_threaded
from .core import CoreResults


def read_subgroups(by: Any, contrast: bool, advice: str = "") -> list[Any]:
    """The columns of `by`."""
    if not isinstance(contrast, bool | np.bool_):
        raise TypeError(f"contrast must be True or False.{advice}")
    if not (given := several_columns(by)) and contrast:
        raise ValueError("contrast=True compares subgroups, so it needs by=.")
    return given


class EffectResults(CoreResults):
    """How large the effect is, and for whom."""

    @single_threaded()
    def average_effect(
        self,
        by: Any = None,
        *,
        over: str | None = None,
        contrast: bool = False,
        alpha: float = 0.05,
        compare: Any = None,
    ) -> pd.DataFrame:
        """The average effect, overall or by subgroup. These are the numbers to publish.

        They come from the model with every candidate, so the selection touches neither the
        estimates nor their intervals. After ``fit_adaptive`` they have a doubly robust
        correction, and hold although that model has the wrong form.

        Parameters
        ----------
        by : column or list of columns, optional
            Columns with few values that define the subgroups. After ``fit``, if they are all
            candidates, the effects follow the blip as written.
        over : {"all", "subjects", "treated", "overlap"}, optional
            The rows to average over. With "all" a subject with more visits counts for more, and
            with "subjects" each counts alike. "overlap" weights each row by how uncertain its
            treatment was, and so needs no extrapolation. By default, as in the summary: the
            treated under parallel trends, the overlap for a treatment that changes under
            ``Surv()``, and otherwise all.
        contrast : bool, default False
            Give each subgroup's difference from the first; under the log link, its ratio.
        alpha, compare
            As in `get_effect`.

        Returns
        -------
        DataFrame
            The columns of `get_effect`, and the counts `n_subjects` and `n_treated` (rows).
        """
        check_between("alpha", alpha, 0, 1)
        over = self._population(over)
        given = read_subgroups(by, contrast, " For two arms or doses, pass compare=.")
        return average_table(self._analysis, given, over, bool(contrast), compare, alpha)

    @single_threaded()
    def average_outcome(
        self, by: Any = None, *, alpha: float = 0.05, compare: Any = None
    ) -> pd.DataFrame:
        """The mean outcome if everyone had each treatment, which `average_effect` compares.

        For an outcome of 0 or 1 they are risks. Under the log link with an exposure or an offset
        they are rates, per unit of exposure. Each keeps the earlier treatments as they were.

        Parameters
        ----------
        by, alpha
            As in `average_effect`. With the time as `by`, these are a trial's means at each visit.
        compare : pair, optional
            Two arms or doses, of which the second comes first. By default, every arm, or the dose
            "as given" and "one unit more". A curved response to a dose needs the pair.

        Returns
        -------
        DataFrame
            `mean`, `std_err`, `lower` and `upper`, by treatment, the reference first, and then by
            subgroup. `std_err` is that of the mean under either link; under the log link the
            interval comes from the mean's logarithm.
        """
        check_between("alpha", alpha, 0, 1)
        return outcome_table(self._analysis, several_columns(by), compare, alpha)

    def first_stage(self, alpha: float = 0.05) -> pd.DataFrame:
        """The instrument's own effect on the treatment and on the outcome, and its strength.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage.

        Returns
        -------
        DataFrame
            The rows "treatment" and "outcome", with the columns of `get_effect`. Under the log link
            the second is a ratio. `strength` is the first's F statistic; under 10 or so is weak. If
            an offer was made once and the treatment changes, a third row is for the last visit.
        """
        check_between("alpha", alpha, 0, 1)
        return self._analysis.first_stage().table(self._fitted.design, alpha)

    @single_threaded()
    def subgroup_table(self, by: Any, *, alpha: float = 0.05) -> pd.DataFrame:
        """The average effect in the subgroups of several columns, with tests of interaction.

        Parameters
        ----------
        by : column or list of columns
            They are taken one at a time, and need not be in the formula. A number with more than
            12 values is cut into thirds, unless the formula has it as a factor.
        alpha : float, default 0.05
            One less the coverage.

        Returns
        -------
        DataFrame
            The columns of `average_effect`, by `variable` and `subgroup`, and before those by
            `contrast` if there are several. A variable's rows share one `interaction_pvalue`, which
            tests that its subgroups have the same effect, of every arm. It is not adjusted for the
            number of variables. A subgroup that is too thin for an estimate is left out of it.
        """
        check_between("alpha", alpha, 0, 1)
        return subgroup_table(self._analysis, several_columns(by), alpha)

    @single_threaded()
    def get_effect(
        self,
        data: Any = None,
        *,
        average: str | None = None,
        alpha: float = 0.05,
        compare: Any = None,
    ) -> pd.DataFrame:
        """The effect in the selected model.

        After ``fit_adaptive``, the standard errors, intervals and p-values allow for how much the
        dropped candidates are likely to move a row's effect. They then cover on average over the
        rows, and not for each. After ``fit`` they ignore the selection.

        Parameters
        ----------
        data : DataFrame or dict, optional
            Rows or profiles, such as ``{"cancer": [0, 1]}``. Only the selected modifiers are
            needed. By default, the fitted rows.
        average : {"all", "treated"}, optional
            Return the mean effect over those rows. Without `data` its standard error includes
            the sampling of the subjects' modifiers; the rows of `data` are taken as fixed, and
            are not weighted. Incomplete rows are left out, and under the log link the mean
            ratio over `data` is a geometric one. See also `average_effect`.
        alpha : float, default 0.05
            One less the coverage.
        compare : pair, optional
            Two arms or doses: ``(20, 10)`` is the effect of 20 rather than 10. By default, each
            arm against the reference, or one unit of each of the dose's terms.

        Returns
        -------
        DataFrame
            `effect`, `std_err`, `lower`, `upper` and `pvalue`. Under the log link the effect is
            a ratio, and `std_err` is that of its logarithm.
        """
        if average is not None:
            check_choice("average", average, ("all", "treated"))
        return selected_effects(self._analysis, data, average, compare, alpha)

    def plot_effects(
        self,
        modifier: Any = None,
        *,
        alpha: float = 0.05,
        ax: Any = None,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """Plot the average effect, overall and in the subgroups of each selected modifier.

        A continuous modifier is cut into thirds. The effects are those of `average_effect`.

        Parameters
        ----------
        modifier : str or list of columns, optional
            A list gives the subgroups of those columns instead, with their tests of interaction,
            as in `subgroup_table`. A name gives the selected model's effect along that variable,
            with the other modifiers at their means, and a line for each level of any variable
            that it is multiplied by. Its band is for the mean effect at each value, and after
            ``fit_adaptive`` is conditional on the variable's selection.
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
        return figures.plot_effects(self._analysis, modifier, alpha, self._labels(labels), ax)
