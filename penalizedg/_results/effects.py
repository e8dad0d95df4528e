"""The part of the results that answers the question: how large is the effect, and for whom?"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data.partitions import Partitions
from .._inference import effects, subgroups
from .._inference.averages import POPULATIONS, Averages
from .._inference.contrasts import Contrast, read_contrasts
from .._inference.evidence import ModificationTest, TermEvidence
from .._inference.fitting import FIT_ERRORS, choice_of
from .._inference.full import FullModel, full_model
from .._utils.checks import Array, check_between, check_choice
from .._utils.threads import single_threaded
from .._utils.warnings import ExtrapolationWarning, warn
from .core import CoreResults

_MISFIT = 0.001  # a sound table of subgroups is then warned of once in a thousand


def by_contrast(index: pd.Index, contrasts: Sequence[Contrast]) -> pd.Index:
    """`index` once for each of several contrasts."""
    if len(contrasts) == 1:
        return index
    blank = pd.Series(0, index)
    return pd.concat({each.label: blank for each in contrasts}, names=["contrast"]).index


def _warn_of_misfit(written: FullModel, widened: FullModel, names: list[Any]) -> None:
    if widened is written:
        return
    evidence = widened.evidence(widened.problem.products.coefficients.all)
    if evidence.pvalue[-1] < _MISFIT:
        term = ":".join(f"C({name})" for name in names)
        warn(
            f"The subgroups' effects differ in a way that the candidates, as written, cannot "
            f"follow (p < {_MISFIT}), so these estimates are smoothed too much. Add {term} to the "
            "candidates.",
            ExtrapolationWarning,
        )


class EffectResults(CoreResults):
    """Effects and the evidence for their modifiers."""

    @cached_property
    def _full(self) -> FullModel:
        with single_threaded():
            return choice_of(self._problem, self._estimate).full_model()

    @single_threaded()
    def _from_full_model(self, name: str) -> Any:
        """The "evidence" or the "average". Each is computed once, and outlives the rows."""
        known = self._estimate.from_full_model
        if name not in known:
            if "failure" in known:
                raise ValueError(known["failure"])
            if name == "evidence":
                known[name] = self._full.evidence(self._estimate.selection.kept)
            else:
                known[name] = subgroups.average(
                    self._full, read_contrasts(self._estimate.design, None)
                )
        return known[name]

    def _complete(self) -> None:
        """Work out what a summary needs from the rows, or why that cannot be done."""
        if self.model._rows is not None:
            try:
                self._from_full_model("average")
                self._from_full_model("evidence")
            except FIT_ERRORS as error:
                self._estimate.from_full_model["failure"] = str(error)

    @property
    def added_terms(self) -> list[str]:
        """The terms that ``fit_adaptive`` added to the treatment-free model."""
        return self._estimate.design.added_terms

    @property
    def evidence(self) -> pd.DataFrame:
        """A test of each candidate term, kept or not, given the other selected ones.

        The columns are `df`, the Wald `statistic`, its `pvalue`, the `adjusted_pvalue` for the
        number of candidates, and `selected`.
        """
        found: TermEvidence = self._from_full_model("evidence")
        return found.frame()

    def modification_test(self) -> ModificationTest:
        """Test that the effect is the same for everyone, as far as the candidates can tell.

        The test does not depend on the selection, and holds its level with many candidates.

        Returns
        -------
        ModificationTest
            With `statistic` and `pvalue`.
        """
        found: TermEvidence = self._from_full_model("evidence")
        if found.test is None:
            raise ValueError("The model has no candidate modifier, so there is nothing to test.")
        return found.test

    @single_threaded()
    def average_effect(
        self,
        by: Any = None,
        *,
        over: str = "all",
        contrast: bool = False,
        alpha: float = 0.05,
        compare: Any = None,
    ) -> pd.DataFrame:
        """The average effect, overall or by subgroup. These are the numbers to publish.

        They come from the model with every candidate, so the selection touches neither the
        estimates nor their intervals.

        Parameters
        ----------
        by : column or list of columns, optional
            Columns with few values that define the subgroups. If they are all candidates, the
            effects follow the blip as written; otherwise each subgroup is given its own.
        over : {"all", "treated"}, default "all"
            The rows to average over.
        contrast : bool, default False
            Give each subgroup's difference from the first; under the log link, its ratio.
        alpha : float, default 0.05
            One less the coverage.
        compare : pair, optional
            Two arms or doses, as in `get_effect`.

        Returns
        -------
        DataFrame
            The columns of `get_effect`, and the counts `n_subjects` and `n_treated` (rows).
        """
        check_choice("over", over, POPULATIONS)
        check_between("alpha", alpha, 0, 1)
        if not isinstance(contrast, bool | np.bool_):
            raise TypeError("contrast must be True or False. For two arms or doses, pass compare=.")
        design = self._estimate.design
        contrasts = read_contrasts(design, compare)
        given = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
        if given:
            found, index = self._by_subgroup(given, contrasts, over, bool(contrast))
            return found.table(design.link, by_contrast(index, contrasts), alpha)
        if contrast:
            raise ValueError("contrast=True compares subgroups, so it needs by=.")
        if over == "all" and compare is None:
            found = self._from_full_model("average")
        else:
            found = subgroups.average(self._full, contrasts, over)
        names = [each.label for each in contrasts] if len(contrasts) > 1 else [over]
        return found.table(design.link, pd.Index(names), alpha)

    def _by_subgroup(
        self, given: list[Any], contrasts: list[Contrast], over: str, differences: bool
    ) -> tuple[Averages, pd.Index]:
        problem = self._problem
        groupings = [subgroups.read_grouping(problem, self.model._columns, c) for c in given]
        index, codes = subgroups.cross(groupings)
        if differences and len(index) < 2:
            raise ValueError("by gives one subgroup, so there is nothing to contrast.")
        found = self._by_cell(index, codes, contrasts, over, differences, given)
        return found, index[differences:]

    def _by_cell(
        self,
        index: pd.Index,
        codes: Partitions[Array],
        contrasts: list[Contrast],
        over: str = "all",
        differences: bool = False,
        given: list[Any] | None = None,
    ) -> Averages:
        """The blip is widened to tell the cells apart, unless `given` names only candidates."""
        problem, estimate = self._problem, self._estimate
        cells = subgroups.Grouping(", ".join(map(str, index.names)), list(index), codes)

        def widened() -> FullModel:
            wider = subgroups.with_cells(problem, cells)
            is_same = wider is problem
            return self._full if is_same else full_model(wider, estimate.options, estimate.held)

        if given is not None and subgroups.has_candidates(estimate.design, given):
            full = self._full
            with suppress(*FIT_ERRORS):
                _warn_of_misfit(full, widened(), given)
        else:
            full = widened()
        return subgroups.average(full, contrasts, over, (len(index), codes), differences)

    def _subgroups(self, alpha: float) -> Iterator[tuple[str, pd.DataFrame | None]]:
        """The average effects within each variable of a selected modifier, where it has any."""
        estimate, problem = self._estimate, self._problem
        design, contrasts = estimate.design, read_contrasts(estimate.design, None)
        names = design.variables(estimate.coefficients.columns[estimate.kept_blip])
        for name, values in subgroups.variables_at_hand(problem, self.model._columns, names):
            table = None
            with single_threaded(), suppress(*FIT_ERRORS):
                grouping = subgroups.coarse_grouping(name, values, design.n_rows)
                index, codes = subgroups.cross([grouping])
                found = self._by_cell(index, codes, contrasts)
                table = found.table(design.link, by_contrast(index, contrasts), alpha)
            yield name, table

    @single_threaded()
    def get_effect(
        self,
        data: Any = None,
        *,
        average: str | None = None,
        alpha: float = 0.05,
        compare: Any = None,
    ) -> pd.DataFrame:
        """The effect in the selected model, with intervals that ignore the selection.

        Parameters
        ----------
        data : DataFrame or dict, optional
            Rows or profiles, such as ``{"cancer": [0, 1]}``. Only the selected modifiers are
            needed. By default, the fitted rows.
        average : {"all", "treated"}, optional
            Return the mean effect over those rows. Without `data` its standard error includes
            the sampling of the subjects' modifiers; the rows of `data` are taken as fixed, and
            are not weighted. Incomplete rows are left out. See also `average_effect`.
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
            check_choice("average", average, POPULATIONS)
        contrasts = read_contrasts(self._estimate.design, compare)
        if len(contrasts) > 1 and data is None and average is None and self._problem.panels.lazy:
            raise ValueError("With a Dask DataFrame, pass compare= to choose one contrast per row.")
        tables = {
            each.label: self._effect(effects.Blip(self._estimate, each, alpha), data, average)
            for each in contrasts
        }
        return pd.concat(tables, names=["contrast"]) if len(tables) > 1 else tables.popitem()[1]

    def _effect(self, blip: effects.Blip, data: Any, average: str | None) -> pd.DataFrame:
        if data is not None:
            return effects.new_effects(self._estimate, blip, data, average)
        if average is None:
            return self._collect(effects.row_effects, blip)
        return effects.selected_average(self._problem, self._estimate, blip, average)
