"""From data sets to the rows of a model."""

from typing import Any

from .._correlation.choose import is_diagonal
from .._data.build import Dataset
from .._snmm.cross_fitting import check_estimator
from .._stage.rows import ModelRows
from .._stage.settings import Settings, independent
from .._stage.stage import Stage
from .._study.identification import Identification, Topic
from .levels import randomised
from .resolve import read_study


def study_rows(
    datasets: list[Dataset], identification: Identification, settings: Settings, namespace: Any
) -> list[ModelRows]:
    """The rows of each version of the data."""
    if settings.classifier is not None:
        check_estimator(settings.classifier, datasets[0].design.treatment.kind)
    has_structure = identification.covers(Topic.WORKING_CORRELATION)
    # A bar leaves the structure in place only where the chances of treatment are known.
    from_earlier = has_structure and datasets[0].spec.request.own_levels
    if not has_structure:
        settings = independent(settings)
    if from_earlier:
        settings = randomised.from_earlier_visits(settings)
    is_gee = settings.weighting == "gee" and not is_diagonal(settings.struct)
    found = read_study(datasets, identification, namespace, can_weight=not is_gee)
    if is_gee and found[0].fitted.design.study.dropout:
        raise ValueError(
            "Weights for dropout vary within subjects, which biases the 'gee' weighting. Leave "
            "weighting= out, or use the independence structure."
        )

    def rows(dataset: Dataset, course: Dataset | None = None) -> ModelRows:
        design = randomised.noted(dataset.design) if from_earlier else dataset.design
        stage = Stage(design, dataset.panels, settings)
        return ModelRows(stage, dataset.source, rows(course) if course else None)

    return identification.with_terms([rows(*each) for each in found])
