"""A methods paragraph that says what was fitted, and no more."""

from collections.abc import Iterable, Iterator

from .._fitting.fitted import FittedModel, Imputations
from .._identification.resolve import SELECTIVE_GAPS, UNPLANNED_OUTCOMES
from .._methods.adaptive import Adaptive
from .._methods.penalized.method import Penalized
from .._snmm.treatment import CLIP
from .._study.identification import Topic
from .._utils.checks import listed
from .._utils.version import __version__
from . import individual
from .labels import Labels
from .policies import words as policy_words
from .words import follow_up, learned, the_past

_REFERENCES = {
    "Anderson and Rubin, 1949": "Anderson TW, Rubin H (1949). Estimation of the parameters of a "
    "single equation in a complete system of stochastic equations. The Annals of Mathematical "
    "Statistics 20, 46-63.",
    "Barnard and Rubin, 1999": "Barnard J, Rubin DB (1999). Small-sample degrees of freedom with "
    "multiple imputation. Biometrika 86, 948-955.",
    "Borusyak et al., 2024": "Borusyak K, Jaravel X, Spiess J (2024). Revisiting event-study "
    "designs: robust and efficient estimation. The Review of Economic Studies 91, 3253-3285.",
    "Chernozhukov et al., 2018": "Chernozhukov V, Chetverikov D, Demirer M, Duflo E, Hansen C, "
    "Newey W, Robins J (2018). Double/debiased machine learning for treatment and structural "
    "parameters. The Econometrics Journal 21, C1-C68.",
    "Conley and Taber, 2011": "Conley TG, Taber CR (2011). Inference with 'difference in "
    "differences' with a small number of policy changes. The Review of Economics and Statistics "
    "93, 113-125.",
    "Fan and Li, 2001": "Fan J, Li R (2001). Variable selection via nonconcave penalized "
    "likelihood and its oracle properties. Journal of the American Statistical Association 96, "
    "1348-1360.",
    "Jaman et al., 2025": "Jaman A, Wang G, Ertefaie A, Bally M, Lévesque R, Platt RW, Schnitzer "
    "ME (2025). Penalized G-estimation for effect modifier selection in a structural nested mean "
    "model for repeated outcomes. Biometrics 81(1), ujae165. doi:10.1093/biomtc/ujae165.",
    "Mancl and DeRouen, 2001": "Mancl LA, DeRouen TA (2001). A covariance estimator for GEE with "
    "improved small-sample properties. Biometrics 57, 126-134.",
    "Qian et al., 2021": "Qian T, Yoo H, Klasnja P, Almirall D, Murphy SA (2021). Estimating "
    "time-varying causal excursion effects in mobile health with binary outcomes. Biometrika 108, "
    "507-527.",
    "Robins, 1994": "Robins JM (1994). Correcting for non-compliance in randomized trials using "
    "structural nested mean models. Communications in Statistics: Theory and Methods 23, "
    "2379-2412.",
    "Shahn et al., 2022": "Shahn Z, Dukes O, Richardson D, Tchetgen Tchetgen E, Robins J (2022). "
    "Structural nested mean models under parallel trends assumptions. arXiv:2204.10291.",
    "Wood et al., 2008": "Wood AM, White IR, Royston P (2008). How should variable selection be "
    "performed with multiply imputed data? Statistics in Medicine 27, 3227-3246.",
    "Zhang, 2010": "Zhang CH (2010). Nearly unbiased variable selection under minimax concave "
    "penalty. The Annals of Statistics 38, 894-942.",
}
_PENALTIES = {
    "SCAD": "the smoothly clipped absolute deviation penalty (SCAD; Fan and Li, 2001)",
    "MCP": "the minimax concave penalty (MCP; Zhang, 2010)",
}
_CRITERIA = {
    "dric": "the doubly robust information criterion (DRIC)",
    "wald": "a Wald information criterion",
    "stepwise": "a Wald information criterion",
}
_COVARIANCES = {
    "robust": "a sandwich estimator, clustered by {}",
    "bias_reduced": "a bias-reduced sandwich estimator, clustered by {} (Mancl and DeRouen, 2001)",
    "paper": "the penalized sandwich estimator, clustered by {} (Jaman et al., 2025)",
}
_REGRESSIONS = {
    "logistic": "logistic",
    "multinomial": "multinomial logistic",
    "least squares": "linear",
}


def _terms(fitted: FittedModel, positions: Iterable[int], label: Labels) -> str:
    design = fitted.design.as_written()
    columns = [design.columns[k] for k in positions if k < len(design.columns)]
    names = [
        f"a spline of {label(':'.join(c.codes))}" if c.knots else label(":".join(c.codes))
        for c in columns
        if c.codes
        and c not in design.past
        and c.term not in design.study.identification.added_terms()
    ]
    return listed(names or ["an intercept only"])


def _imputation(imputations: Imputations, label: Labels) -> Iterator[str]:
    if not imputations.by_us:
        yield f"We analysed {len(imputations)} data sets completed by multiple imputation."
    elif imputations.filled:
        yield (
            f"Gaps in {listed(map(label, imputations.filled))} were taken as missing at random, "
            f"and filled by multiple imputation ({len(imputations)} data sets): chained equations "
            "with predictive mean matching, given the treatment, the outcome, the other "
            "covariates and the subject's other visits."
        )
    yield (
        "One model was selected on the evidence pooled over the imputations (Wood et al., 2008), "
        "and its estimates were combined by Rubin's rules (Barnard and Rubin, 1999)."
    )


def _model(fitted: FittedModel, label: Labels) -> Iterator[str]:
    design, treatment = fitted.design, fitted.design.treatment
    if treatment.kind == "dose":
        compared = "a dose, with a curved response" if len(treatment.curve) > 1 else "a dose"
    else:
        base, *others = map(label.level, treatment.labels)
        compared = f"{listed(others)} against {base}"
    means = "risks" if design.study.outcome.ends_follow_up else "means"
    means = "hazards" if design.study.timeline.periods else means
    scale = f"a ratio of {means} (log link; Qian et al., 2021)"
    yield (
        f"We estimated the effect of {label(treatment.name)} ({compared}) on "
        f"{label(design.outcome.name)} at the same visit, as "
        f"{scale if design.link.is_ratio else f'a difference in {means}'}, by G-estimation of a "
        "structural nested mean model (Robins, 1994) for repeated outcomes (Jaman et al., 2025)."
    )
    if (periods := design.study.timeline.periods) is not None:
        yield (
            f"Follow-up was cut into periods of {periods.width:g} in {label(periods.time)}, which "
            "count as visits. Each had its own time at risk, so the effect is on the hazard. Risks "
            "over time came from sequential regressions on the log odds, with censoring taken as "
            "random given the treatment and the covariates."
        )
    elif design.study.outcome.ends_follow_up:
        yield (
            "The event ended follow-up, so each risk is that at one visit among those still at "
            "risk (the discrete-time hazard)."
        )
    if design.study.pattern.is_kept:
        yield "Each subject kept one treatment, so the effect is that of having had it all along."
    if fitted.has_finding(UNPLANNED_OUTCOMES):
        yield "The effect is that of the treatment at the visits at which the outcome was measured."
    for role, name in () if periods else design.offsets.items():
        if name is None:
            yield f"The model had an {role}."
        else:
            yield f"The model had an {role}, {label(name)}."
    yield f"The analysis used {design.n_rows:,} visits of {fitted.n_subjects:,} subjects."
    if fitted.imputations is not None:
        yield from _imputation(fitted.imputations, label)
    if design.n_missing:
        still = " that was not imputed" if fitted.imputations is not None else ""
        yield f"Visits with a missing value{still} ({design.n_missing:,}) were left out."
    yield from (each.message for each in fitted.findings if each.code == SELECTIVE_GAPS)
    if design.n_unweighted:
        yield f"Visits with a weight of zero ({design.n_unweighted:,}) were left out."
    if count := design.flow.n_after_event:
        yield f"Rows after a subject's event ({count:,}) were left out."
    left_out = design.study.identification.left_out(design)
    if reasons := [f"{count:,} {why}" for why, count in left_out.items()]:
        yield f"Other visits did not enter the estimate of that effect: {listed(reasons)}."
    if design.weighted:
        yield "Visits were weighted, and the weights were taken as known."
    yield from follow_up(design, label)


def _learning(fitted: FittedModel, label: Labels) -> Iterator[str]:
    design, is_corrected = fitted.design, fitted.method.corrected
    among = "steps, bends and products" if is_corrected else "splines and pairwise products"
    added = learned(design.learned("treatment_free"), label.in_words) or "nothing"
    if len(design.learned("treatment_free")) > 1:
        yield f"A forward search among {among} added these terms to it: {added}."
    else:
        yield f"A forward search among {among} added {added} to it."
    if design.learned("propensity"):
        yield "The model of the treatment was searched likewise, and each took the other's terms."


def _nuisances(fitted: FittedModel, label: Labels) -> Iterator[str]:
    design, source = fitted.design, fitted.propensity_source
    is_dose = design.assigned.treatment.kind == "dose"
    what = "The expected dose" if is_dose else "The probability of treatment"
    if design.instrument is not None:
        what = f"The expected value of the instrument, {label(design.instrument.name)},"
    terms = _terms(fitted, fitted.propensity_columns, label)
    if source == "known":
        yield f"{what} was taken as known."
    elif source == "cross-fitted":
        yield (
            f"{what} was estimated from {terms} by a {'regressor' if is_dose else 'classifier'}, "
            f"cross-fitted by {'cluster' if fitted.n_clusters else 'subject'} "
            "(Chernozhukov et al., 2018)."
        )
    else:
        yield f"{what} was estimated by pooled {_REGRESSIONS[source]} regression on {terms}."
    terms = _terms(fitted, fitted.treatment_free, label)
    yield f"The model for the outcome without treatment had {terms}."
    if isinstance(fitted.method, Adaptive):
        yield from _learning(fitted, label)
    yield from the_past(design, label)
    yield design.study.identification.methods(design, label)
    working = f"The working correlation was {fitted.struct_name.lower()}"
    if fitted.struct_name == "Independence":
        yield f"{working}."
        return
    if fitted.frozen:
        working += ", estimated once and then held"
    if fitted.weighting == "independence":
        yield f"{working}; it did not weight the visits, as treatment was persistent."
    elif fitted.weighting == "sequential":
        yield f"{working}; each treatment was paired with its own and earlier residuals only."
    else:
        yield f"{working}; it weighted the visits as in generalized estimating equations."


def _selection(fitted: FittedModel, label: Labels) -> Iterator[str]:
    method, table = fitted.method, fitted.coefficients
    if not len(table.modifiers):
        yield "The effect was taken to be the same for everyone."
        return
    terms = _terms(fitted, table.columns[table.modifiers], label)
    if not fitted.was_selected:
        yield f"The effect was allowed to vary with {terms}, with no selection among them."
        return
    yield f"The candidate effect modifiers were {terms}."
    if len(method.error_shares(fitted.design)) > 1:
        yield "So were a natural spline of each numeric one, and the product of each two."
    if fitted.design.thin:
        thin = listed(map(label, fitted.design.thin))
        yield f"The data were too few to give {thin} an effect of their own."
    if method.unpenalized:
        always = _terms(fitted, fitted.design.original.blip[list(method.unpenalized)], label)
        yield f"We always kept {always}."
    if not isinstance(method, Penalized):
        yield (
            "Whole terms were selected by a stepwise search on Wald tests, and estimated without a "
            "penalty. A selected term may stand in for a correlated one, so it counted as "
            "confirmed only if it also passed with every other candidate in the model; otherwise "
            "the claim is that it or one of its rivals modifies the effect. The tests were set so "
            f"that the chance of any false claim was about {100 * method.error_rate:g}%. This "
            "search is the software's own, and not part of the published method."
        )
        if individual.differs_unnamed(fitted):
            yield (
                "No term was selected, but a test for one clear modifier or many faint ones "
                "rejected a constant effect."
            )
        return
    penalty = _PENALTIES.get(fitted.penalty_name, f"the penalty {fitted.penalty_name}")
    weights = fitted.selection.path.pen_wt
    tuning = f"chosen among {len(weights)} values by {_CRITERIA[method.criterion]}"
    yield (
        f"Modifiers were selected with {penalty} on the "
        f"{'standardised' if method.standardize else 'raw'} coefficients, with its weight "
        f"{tuning if len(weights) > 1 else f'fixed at {weights[0]:g}'}."
    )
    if method.criterion == "stepwise":
        yield "A stepwise search from that model chose the terms, which were fitted unpenalized."
    elif fitted.refitted:
        yield "The selected terms were then refitted without the penalty."


def _inference(fitted: FittedModel, alpha: float) -> Iterator[str]:
    units = "the units in which subjects were nested" if fitted.n_clusters else "subject"
    source = _COVARIANCES[fitted.method.cov_type].format(units)
    if fitted.propensity_params is not None:
        source += ", which allows for the estimated propensity"
    yield f"Standard errors and {100 * (1 - alpha):g}% intervals come from {source}."
    if fitted.n_clusters:
        yield (
            f"There were {fitted.n_clusters:,} such clusters, and tests and intervals used "
            "Student's t or F with their effective number."
        )
    if fitted.thresholds:
        yield (
            "The selected modifiers' intervals are conditional on their selection: they invert the "
            "distribution of an estimate that is truncated at its threshold."
        )
    if fitted.was_selected and fitted.answers.average is not None:
        yield (
            "Average effects, overall and in subgroups, come from the unpenalized model with every "
            "candidate, so they do not depend on the selection."
        )
    if fitted.method.corrected and fitted.design.study.identification.covers(Topic.PROPENSITIES):
        yield (
            "Average effects have the doubly robust correction by weighted residuals (Chernozhukov "
            "et al., 2018), so they do not need a right model for the effect"
        ) + (
            ", provided that the dose varies equally whatever the covariates."
            if fitted.design.treatment.kind == "dose"
            else f", except where a probability is under {CLIP}, or less for a rare treatment."
        )
    if fitted.answers.event_study is not None:
        yield from policy_words.methods(fitted.answers.event_study)
    yield f"We used the Python package penalizedg {__version__}."


def methods(fitted: FittedModel, alpha: float, label: Labels) -> tuple[str, list[str]]:
    """The paragraph, and the works that it cites."""
    stages = (stage(fitted, label) for stage in (_model, _nuisances, _selection))
    paragraph = " ".join(s for stage in (*stages, _inference(fitted, alpha)) for s in stage)
    return paragraph, [work for key, work in _REFERENCES.items() if key in paragraph]
