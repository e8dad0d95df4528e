"""The adaptive fit to data with missing covariates."""

import inspect
from typing import Any

from tqdm import tqdm

from ._attendance.endings import up_to_events, with_outcome_type
from ._attendance.surv import Call, read_surv, with_subjects
from ._data.formula.bar import without_bar
from ._data.inputs import callers_names, specify
from ._identification.choose import identification_of
from ._identification.rows import study_rows
from ._imputation.completed import imputed, supplied
from ._imputation.frames import in_one_order
from ._imputation.sources import MOST_IMPUTATIONS, USUAL_IMPUTATIONS, read_frames
from ._methods.adaptive import Adaptive
from ._model import SNMMPenalizedG
from ._results.results import SNMMPenalizedGResults
from ._stage.settings import read_arguments, refuse_keywords
from ._utils.checks import check_between, check_count, quoted
from ._utils.partitions import Partitions
from ._utils.threads import single_threaded
from ._utils.workers import Workers


def fit_imputed(
    formula: str,
    groups: Any = None,
    data: Any = None,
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
    >>> results = fit_imputed("y ~ a * (l1 + l3 + alag)", "id", data, n_imputations=5, rng=0)
    >>> results.selected_modifiers
    ['l1', 'l3', 'alag']
    """
    count = USUAL_IMPUTATIONS if n_imputations is None else n_imputations
    check_count("n_imputations", count, 2)  # one would treat its guesses as data
    if count > MOST_IMPUTATIONS:
        raise ValueError(f"n_imputations is {count:,}; the limit is {MOST_IMPUTATIONS:,}.")
    check_between("error_rate", error_rate, 0, 1)
    given = _with_defaults(options)
    written, given["own_levels"] = without_bar(formula, groups)
    call = Call(written, read_frames(data, n_imputations), {**given, "groups": groups})
    namespace, by_us = callers_names(given["eval_env"]), len(call.data) == 1
    written, frames, arguments = with_subjects(read_surv(call, namespace))
    request, settings = read_arguments(arguments)
    identification = identification_of(request)
    spec = specify(written, frames[0], namespace, request)
    spec = with_outcome_type(Partitions(frames[:1]), spec, identification)
    frames = frames if by_us else in_one_order(frames, spec.request)
    amended, spec = up_to_events(Partitions(frames), spec.asking(missing=request.missing or "drop"))
    steps = 3 * count if by_us else 2 * len(frames)
    with single_threaded(), tqdm(desc="imputations", total=steps, disable=not progress) as bar:
        workers = Workers(n_jobs, lambda: _tick(bar))
        if by_us:
            datasets, completion = imputed(amended.parts[0], spec, count, rng, workers)
        else:
            datasets, completion = supplied(amended.parts, spec)
        model = SNMMPenalizedG.__new__(SNMMPenalizedG)
        model._take(formula, study_rows(datasets, identification, settings, namespace), completion)
        choices = (given[name] for name in ("unpenalized", "cov_type", "flexible", "history"))
        bar.set_description_str("fits")
        return model._fit(Adaptive.read(model._design, error_rate, *choices), workers)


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
