"""Whose household income falls most when they are out of work? From the data to a report."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from . import SNMMPenalizedG, add_lags, datasets

LABELS = {
    "outwork": "Out of work",
    "income": "Log income",
    "age": "Age",
    "female": "Female",
    "married": "Married",
    "kids": "Children",
    "educ": "Years of education",
    "year": "Year",
    "outwork_lag1": "Out of work last year",
    "income_lag1": "Log income last year",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m penalizedg.example", description=__doc__)
    parser.add_argument(
        "report", nargs="?", help="an .html or .docx file; by default a temporary one"
    )
    path = parser.parse_args().report or Path(tempfile.mkdtemp()) / "report.html"

    data = datasets.load_german_health()
    data["income"] = np.log(data["hhninc"].where(data["hhninc"] > 0))
    data = add_lags(data, ["outwork", "income"], groups="id", time="year", max_gap=1)
    model = SNMMPenalizedG.from_formula(
        "income ~ outwork * (age + female + married + kids + educ + outwork_lag1 + income_lag1)"
        " + C(year)",
        groups="id",
        time="year",
        data=data,
        cov_struct="exchangeable",
    )
    results = model.fit_adaptive()
    results.report(path, labels=LABELS)
    sys.stdout.write(f"{results.summary()}\n\nThe report is in {path}\n")
