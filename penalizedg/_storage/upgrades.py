"""Bring each record of an earlier format to the present one. What needs rows is in `old_rows`."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._data.design import Design, Written
from .._data.formula.columns import Column
from .._data.formula.derived import Derived
from .._data.links import LINKS
from .._data.reading.flow import UNWEIGHTED, Flow
from .._fitting.fitted import Answers
from .._identification.no_confounding import NoConfounding
from .._identification.trends.assumption import ParallelTrends
from .._methods.adaptive import Adaptive
from .._methods.base import Method
from .._questions.rules.rule import Aim, Regime, Rule
from .._snmm.coefficients import Coefficients
from .._study.outcome import EndingEvent, Outcome
from .._study.pattern import AssignedOnce, Pattern, StartsOnce
from .._study.study import Dropout, Study
from .._study.timeline import Timeline
from .._utils.warnings import remark
from . import old_rows

# Records that are not in the present format. Those that hold them take them apart.
DISSOLVED = ("layout", "follow_up")
_NO_FOLLOW_UP = {
    **dict.fromkeys(["groups", "time", "death", "resting"]),
    **dict.fromkeys(["is_terminal", "dropout", "differenced"], False),
    "predictors": (),
    "added": (),
    "n_late": 0,
}


def upgrade(kind: str, saved: dict[str, Any], version: int) -> tuple[str, dict[str, Any]]:
    """A record's kind and keys as the present format has them."""
    for step in (_added_in_2, _added_in_3, _added_in_4, _added_in_5)[version - 1 :]:
        saved = {**saved, **step(kind, saved)}
    if kind == "options":  # before format 4, both methods had one record
        kind = "adaptive" if saved["criterion"] == "adaptive" else "penalized"
    if kind == "factor" and not saved.get("checked", True):
        kind = "plain_factor"
    if kind == "finding" and saved["category"] == "BinaryOutcomeWarning":
        saved = remark("binary-outcome", saved["message"])._asdict()
    if kind == "panel" and version < 5:
        kind = "old_panel"
    return kind, saved


def upgrade_contents(saved: dict[str, Any], version: int, model: Design | None) -> dict[str, Any]:
    """What a whole state holds. `model` is the design of the model that an estimate came from."""
    if version >= 5:
        return saved
    if saved.get("rows"):
        saved["design"], saved["rows"] = old_rows.upgraded(saved["design"], saved["rows"])
    if "estimate" in saved and model is not None and model.study.timeline.attrition is not None:
        design = old_rows.with_study_of(model, saved["estimate"].design)
        saved["estimate"] = replace(saved["estimate"], design=design)
    if "gains" in saved and "regime" not in saved:  # format 3 has one rule
        rule = Rule(Coefficients(*saved["table"]), saved["params"], Aim(*saved["aim"]))
        saved["regime"] = Regime([rule])
    return saved


def _added_in_2(kind: str, saved: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has one 0/1 treatment, and keeps each model's columns in a "layout"."""
    if kind == "design":
        layout, treatment = saved["layout"], saved["treatment"]
        return {
            "treatment_columns": [Column(treatment.name, ((treatment.code, (0.0, 1.0)),))],
            "treatment_free": layout["free"],
            "blip": layout["blip"],
            "blip_treatments": np.zeros(len(layout["blip"]), dtype=int),
            "propensity": layout["propensity"],
            "link": "identity",
            "offsets": {},
            "flow": None,
            "findings": [],
        }
    if kind == "factor":
        return {"checked": False}
    if kind == "treatment":
        return {"type": "binary", "curve": ()}
    if kind == "estimate":
        layout, means = saved["layout"], np.full(len(saved["design"].columns), np.nan)
        means[layout["blip"]] = saved["blip_means"]
        return {
            "treatment_free": layout["free"],
            "propensity_columns": layout["propensity"],
            "means": means,
            "from_full_model": {},
            "at_median_gap": None,
        }
    if kind == "options":
        return {"error_rate": None}
    if kind == "panel":
        return {
            "treatment": saved["treated"][None],
            "propensity": saved["probabilities"][None],
            "offset": None,
            "visits": None,
        }
    return {}


def _added_in_3(kind: str, saved: dict[str, Any]) -> dict[str, Any]:
    """In format 2 a fit could only append columns, to the treatment-free model."""
    if kind == "design":
        count = sum(not isinstance(column, Derived) for column in saved["columns"])
        untreated = saved["treatment_free"][saved["treatment_free"] < count]
        written = Written(
            count, untreated, saved["blip"], saved["blip_treatments"], saved["propensity"]
        )
        is_revised = count < len(saved["columns"])
        return {"written": written if is_revised else None, "thin": (), "flexible_blip": ()}
    if kind == "estimate":
        known = {**saved["from_full_model"], "is_uncorrected": True}
        return {"n_clusters": None, "df": np.inf, "imputations": None, "from_full_model": known}
    added: dict[str, dict[str, Any]] = {
        "averages": {"findings": (), "fmi": None},
        "evidence": {"confirmed": None, "rivals": None},
        "panel": {"clusters": None},
        "settings": {"given_terms": True},  # it may have been, and then must stand
        "options": {"flexible": False},
    }
    return added.get(kind, {})


def _added_in_4(kind: str, saved: dict[str, Any]) -> dict[str, Any]:
    if kind == "design":
        unknown = {"attendance": _NO_FOLLOW_UP, "flags": None, "time": None}
        return {"link": LINKS[saved["link"]], **unknown}
    if kind == "shape":
        return {"shown": saved["cuts"]}
    if kind in ("evidence", "pooled_evidence"):
        return {"screened": ()}
    if kind == "panel":
        added = "inherited died failed measured eligible predictors given_weights"
        return dict.fromkeys([*added.split(), "weight_slopes"])
    if kind == "options":
        return {"error_rate": saved["error_rate"] or Method.error_rate}
    return {"code": saved["message"]} if kind == "finding" else {}


def _added_in_5(kind: str, saved: dict[str, Any]) -> dict[str, Any]:
    """Format 4 has flags in place of a study, and each panel's timeline in loose arrays."""
    if kind == "design":
        return {
            "study": _study(saved),
            "earlier_outcomes": (),
            "first_outcomes": (),
            "instrument": None,
            "instrument_columns": (),
            # Before format 4, any blank in the rows that were used was a value to the fit.
            "flags": _variables(saved) if saved["flags"] is None else saved["flags"],
            **(_without_flow(saved) if saved["flow"] is None else {}),
        }
    if kind == "estimate":
        return _estimate(saved)
    if kind == "panel":
        return {"timeline": None, "follow_up": None, "instrument": None, "turns": saved["visits"]}
    if kind == "comparison":
        known = {"scale": saved["design"].link, "times": saved["visits"]}
        return {**known, "restricted": None, "subgroups": None}
    if kind in ("adaptive", "options"):
        return {"history": None}
    if kind == "averages":
        return {"weakness": None}
    if kind == "settings":
        return {"given_struct": True}  # it may have been, and then must stand
    return {"is_chosen": False} if kind == "regime" else {}


def _variables(design: dict[str, Any]) -> tuple[str, ...]:
    return tuple({name: None for f in design["factors"].values() for name in f.variables})


def _without_flow(design: dict[str, Any]) -> dict[str, Any]:
    """Format 1 counts the rows that were dropped, but neither their subjects nor by variable."""
    counts = {"missing": design["n_missing"], UNWEIGHTED: design["n_unweighted"]}
    lost: dict[str, Any] = {step: (count, np.nan) for step, count in counts.items() if count}
    findings = list(design["findings"])
    if names := ", ".join(design["missing_in"]):
        findings.append(remark("missing-in", f"Missing or undefined: {names}"))
    return {"flow": Flow(lost), "findings": findings}


def _study(design: dict[str, Any]) -> Study:
    """As far as the flags tell."""
    old, outcome, treatment = design["attendance"], design["outcome"].name, design["treatment"]
    pattern = Pattern(treatment.name)
    if old["resting"] is not None:
        arm = int(np.arange(1, len(treatment.levels)) @ old["resting"][:, 0])
        pattern = StartsOnce(treatment.name, arm, len(treatment.levels))
    dropout = None
    if old["dropout"]:
        reads = set(design["factors"][outcome].variables) | {outcome}
        factors = design["factors"]
        of_outcome = (
            any(
                not reads.isdisjoint([code, *getattr(factors.get(code), "variables", ())])
                for code in term.split(":")
            )
            for term in old["predictors"]
        )
        dropout = Dropout(old["predictors"], tuple(of_outcome), old["dropout"] is not True)
    return Study(
        Timeline(old["groups"], old["time"], old["death"], n_late=old["n_late"]),
        EndingEvent(outcome) if old["is_terminal"] else Outcome(outcome),
        pattern,
        ParallelTrends(old["added"]) if old["differenced"] else NoConfounding(),
        dropout,
    )


def _estimate(saved: dict[str, Any]) -> dict[str, Any]:
    design, findings, old = saved["design"], saved["findings"], saved["from_full_model"]
    if any(each.code == "never-changes" for each in findings):
        design = design.with_study(pattern=AssignedOnce(design.treatment.name))
    if design.study.identification == NoConfounding() and saved["propensity_source"] == "known":
        design = design.with_study(identification=NoConfounding(is_randomised=True))
    if old.get("is_uncorrected") and isinstance(saved["options"], Adaptive) and "average" in old:
        message = (
            "The overall average is the one that was saved, which has no doubly robust correction. "
            "Any other average has it. Fit the model again for all to have it."
        )
        old = {
            **old,
            "average": replace(old["average"], findings=(remark("uncorrected", message),)),
        }
    kept = {name: old.get(name) for name in ("evidence", "flip_test", "average", "slopes")}
    answers = Answers(
        **kept,
        placebo=old.get("placebo"),
        placebo_was_tried=bool(old.get("placebo")),
        failure=old.get("failure"),
    )
    findings = [*findings, *(each for each in design.findings if each.code == "missing-in")]
    return {"design": design, "answers": answers, "findings": findings}
