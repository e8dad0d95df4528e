"""Fit the union-wage panel and print the summary: ``python -m penalizedg.example``."""

import sys

from . import SNMMPenalizedG, datasets

if __name__ == "__main__":
    model = SNMMPenalizedG.from_formula(
        "lwage ~ union * (educ + exper + black + hisp + married + south + poorhlth"
        " + union_lag + lwage_lag)",
        groups="nr",
        time="year",
        data=datasets.load_union_wages(),
        cov_struct="exchangeable",
    )
    sys.stdout.write(f"{model.fit().summary()}\n")
