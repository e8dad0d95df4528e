"""From a method's choice to the fitted model."""

import numpy as np

from .._checks.model import diagnose
from .._correlation.autoregressive import AutoregressiveStructure
from .._methods.base import Choice
from .._stage.sandwich import Sandwich
from .._stage.stage import Stage
from .._utils.checks import Array
from .fitted import Answers, FittedModel


def choice_of(stage: Stage, fitted: FittedModel) -> Choice:
    """The choice that `fitted` records, on its rows again."""
    working, evidence = stage.working(fitted.frozen), fitted.answers.evidence
    return Choice(stage, fitted.method, working, fitted.selection, None, fitted.refitted, evidence)


def covariance_of(stage: Stage, fitted: FittedModel, cov_type: str) -> Array:
    ridge = fitted.method.ridge(fitted.selection, fitted.n_subjects)
    return choice_of(stage, fitted).sandwich(fitted.selection.kept).covariance(cov_type, ridge)


def _at_median_gap(sandwich: Sandwich) -> tuple[float, float] | None:
    structure = sandwich.working.structure
    if isinstance(structure, AutoregressiveStructure):
        return structure.at_median_gap(sandwich.dependence)
    return None


def conclude(choice: Choice) -> FittedModel:
    """Add the covariance and the diagnostics. This is the last use of the choice's `working`."""
    stage, selection, method = choice.stage, choice.selection, choice.method
    products, table = stage.products, stage.products.coefficients
    sandwich, evidence, findings = method.review(choice)
    ridge, model = method.ridge(selection, products.n_subjects), products.treatment_model
    source = "known" if stage.settings.known_scores else model.name
    # The sequential weighting must often freeze its structure, which is no news.
    unsettled = choice.frozen and not method.freezes and stage.weighting == "gee"
    return FittedModel(
        design=stage.design,
        treatment_free=table.columns[table.treatment_free],
        propensity_columns=products.propensity_columns,
        method=method,
        selection=selection,
        covariances={method.cov_type: sandwich.covariance(method.cov_type, ridge)},
        scale=sandwich.scale,
        struct=sandwich.working.fitted_struct(sandwich.dependence),
        struct_name=type(stage.settings.struct).__name__,
        penalty_name=method.penalty_name,
        weighting=stage.weighting,
        propensity_source=source if stage.settings.classifier is None else "cross-fitted",
        propensity_params=model.params if len(model.params) else None,
        means=products.means,
        n_subjects=products.n_subjects,
        visits=(int(np.min(products.sizes)), int(np.max(products.sizes))),
        findings=[*diagnose(stage, selection, unsettled, method), *findings],
        refitted=choice.refitted,
        frozen=choice.frozen,
        answers=Answers(evidence),
        at_median_gap=_at_median_gap(sandwich),
        n_clusters=products.n_units if products.is_clustered else None,
        df=max(products.effective_units - 1, 1) if products.is_clustered else np.inf,
    )
