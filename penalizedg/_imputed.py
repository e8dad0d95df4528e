"""The adaptive fit to data with missing covariates."""

import inspect
from dataclasses import replace
from typing import Any, Self

import numpy as np
from tqdm import tqdm

from ._attendance.endings import up_to_events, with_outcome_type
from ._attendance.unmeasured import with_unused_gaps
from ._correlation.choose import check_struct
from ._data.build import build_alike
from ._data.doubts import naming_causes
from ._data.inputs import callers_names, specify
from ._fitting.conclude import conclude
from ._fitting.imputed import choose_pooled, pool_fits
from ._identification.choose import identification_of
from ._imputation.frames import check_agreement, differences, in_one_order
from ._imputation.imputer import Imputer
from ._imputation.sources import MOST_IMPUTATIONS, USUAL_IMPUTATIONS, read_frames
from ._methods.adaptive import Adaptive
from ._model import SNMMPenalizedG
from ._questions.analysis import ModelRows, not_pooled, study_rows
from ._results.results import SNMMPenalizedGResults, publish
from ._snmm.cross_fitting import check_estimator
from ._stage.settings import read_arguments, refuse_keywords
from ._stage.stage import Stage
from ._utils.checks import check_between, check_count, quoted
from ._utils.partitions import Partitions
from ._utils.threads import single_threaded
from ._utils.workers import Workers


def fit_imputed(
    formula: str,
    groups: Any,
    data: Any,
    *,
    n_imputations: int | None = None,
    error_rate: float = 0.05,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
    **options: Any,
) -> SNMMPenalizedGResults:
    """`SNMMPenalizedG.fit_adaptive` with multiple imputation of missing covariates.

    One model is selected on the evidence of all the imputations, fitted in each, and pooled by
    Rubin's rules. Treatments and outcomes are not imputed: rows that lack one are dropped.

    Parameters
    ----------
    formula, groups
        As in `SNMMPenalizedG.from_formula`.
    data : DataFrame or list of DataFrames
        A pandas or polars frame with gaps, which are taken as missing at random and filled by
        chained equations. Or the frames that another imputer has completed: listed, grouped, from
        an iterator or a ``MICEData``, or stacked under ``.imp``. A column that is given as an array
        or a Series then refers to the rows of the first. No frame is changed.
    n_imputations : int, optional
        How often to impute one frame, by default 20, or how many frames to take from an iterator,
        by default all. It has no effect on a list.
    error_rate : float, default 0.05
        As in `SNMMPenalizedG.fit_adaptive`.
    rng : int or numpy.random.Generator, optional
        Seeds the imputations. The same seed gives the same numbers for any `n_jobs`.
    n_jobs : int, optional
        How many threads draw and fit the imputations; -1 is one for each processor.
    progress : bool, default False
        Show a progress bar.
    **options
        The other arguments of ``from_formula``, such as `time` and `cluster`, and of
        ``fit_adaptive``, such as `unpenalized`.

    Returns
    -------
    SNMMPenalizedGResults
        Its tables add `fmi`, the fraction of missing information. Only ``bootstrap``
        and ``compare_cov_structs`` cannot be pooled, and raise a ValueError.

    Examples
    --------
    >>> from penalizedg import fit_imputed, simulation
    >>> data = simulation.standard(rng=0).data
    >>> data["l3"] = data["l3"].mask(data.index % 4 == 1)
    >>> results = fit_imputed("y ~ a * (l1 + l3 + l6)", "id", data, n_imputations=5, rng=0)
    >>> results.nobs
    1200
    """
    count = USUAL_IMPUTATIONS if n_imputations is None else n_imputations
    check_count("n_imputations", count, 2)  # one would treat its guesses as data
    if count > MOST_IMPUTATIONS:
        raise ValueError(f"n_imputations is {count:,}; the limit is {MOST_IMPUTATIONS:,}.")
    check_between("error_rate", error_rate, 0, 1)
    given, generator = _with_defaults(options), np.random.default_rng(rng)
    request, settings = read_arguments({**given, "groups": groups})
    frames = read_frames(data, n_imputations)
    namespace, original = callers_names(given["eval_env"]), frames[0]
    identification, by_us = identification_of(request), len(frames) == 1
    spec = specify(formula, original, namespace, request)
    spec = with_outcome_type(Partitions([original]), spec, identification)
    frames = frames if by_us else in_one_order(frames, spec.request)
    amended, spec = up_to_events(Partitions(frames), spec)
    frames = amended.parts
    original = frames[0]
    count = count if by_us else len(frames)
    with single_threaded(), tqdm(total=(2 + by_us) * count, disable=not progress) as bar:
        workers = Workers(n_jobs, lambda: _tick(bar))
        if by_us:
            bar.set_description_str("imputations")
            imputer = Imputer(frames.pop(), spec)
            frames = imputer.draw(count, generator, workers)
            datasets, filled = build_alike(frames, imputer.specification), imputer.filled
        else:
            datasets = build_alike(frames, spec)
        check_agreement(datasets)
        design, filled = datasets[0].design, filled if by_us else differences(datasets)
        if by_us:
            design = replace(design, findings=[*design.findings, *imputer.findings])
            datasets = [replace(each, design=design) for each in datasets]
            datasets = [with_unused_gaps(each, original, spec.request) for each in datasets]
        read = study_rows(datasets, identification, settings, namespace)
        design, settings = read[0].stage.design, read[0].stage.settings
        choices = (given["unpenalized"], given["cov_type"], given["flexible"])
        method = Adaptive.read(design, error_rate, *choices)
        if settings.classifier is not None:
            check_estimator(settings.classifier, design.treatment.kind)
        fitting = replace(settings, weighting=settings.weighting or method.weighting)
        check_struct(settings.struct, design, fitting.weighting, len(frames[0]))
        bar.set_description_str("fits")
        with naming_causes(design.flow, design.findings):
            stages = [replace(each.stage, settings=fitting) for each in read]
            chosen = choose_pooled(method, stages, workers)
            fitted = pool_fits(workers.map(conclude, chosen), filled, by_us)
    rows = (
        replace(each, stage=choice.stage.with_settings(weighting=settings.weighting))
        for choice, each in zip(chosen, read, strict=True)
    )
    return publish(ImputedModel.of(formula, tuple(rows)), fitted)


def _tick(bar: Any) -> None:
    """A search among curves and products takes further fits, which cannot be foreseen."""
    bar.total = max(bar.total, bar.n + 1)
    bar.update()


def _with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    defaults = {
        name: parameter.default
        for function in (SNMMPenalizedG.from_formula, SNMMPenalizedG.fit_adaptive)
        for name, parameter in inspect.signature(function).parameters.items()  # type: ignore[arg-type]
        if parameter.default is not parameter.empty
    }
    if "family" in options:
        refuse_keywords(options)
    if unknown := [name for name in options if name not in defaults]:
        raise TypeError(
            f"fit_imputed got an unexpected keyword argument {quoted(unknown)}. It takes those of "
            "from_formula and of fit_adaptive."
        )
    return {**defaults, **options}


class ImputedModel(SNMMPenalizedG):
    """The model of pooled results. It has the rows of each imputation, and none of its own.

    Saved files name this class, so it must stay importable here.
    """

    _imputed: tuple[ModelRows, ...]

    @classmethod
    def of(cls, formula: str, imputed: tuple[ModelRows, ...]) -> Self:
        model, stage = cls.__new__(cls), imputed[0].stage
        model.formula, model._design, model._rows = formula, stage.design, None
        model._names, model._imputed = list(stage.products.coefficients.names), imputed
        return model

    @property
    def _stage(self) -> Stage:
        raise not_pooled()

    def _with_struct(self, cov_struct: Any) -> Self:
        raise not_pooled()

    def _without_rows(self) -> Self:
        other = super()._without_rows()
        other._imputed = ()
        return other

    def _alone(self, rows: ModelRows) -> SNMMPenalizedG:
        model = SNMMPenalizedG.__new__(SNMMPenalizedG)
        model.formula, model._design = self.formula, self._design
        model._names, model._rows = self._names, rows
        return model

    def __getstate__(self) -> dict[str, Any]:
        """Each imputation is saved as a model of its own."""
        each = [self._alone(rows) for rows in self._imputed]
        return {**super().__getstate__(), "imputed": each}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._imputed = tuple(model._rows for model in state.pop("imputed"))
        super().__setstate__(state)
        if self._imputed:
            self._design = self._imputed[0].stage.design
