"""Time the follow-up questions beside the fit that they start from. Writes a table of the manual.

``python -m benchmarks.questions``; the times are processor times, on one thread.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from penalizedg.simulation import Sample

from .learned import learned
from .rst import write_table
from .speed import machine, peak_bytes, seconds
from .validation.studies import much_to_learn

SUBJECTS, VISITS, CANDIDATES = 1000, 6, 17
STRATEGIES = {"never": 0, "always": 1, "if x5 is high": "x5 > 0"}
QUESTIONS: dict[str, Callable[[Any], Any]] = {
    "three strategies over six visits": lambda fit: fit.compare_strategies(STRATEGIES, VISITS),
    "a rule with ``horizon=6``": lambda fit: fit.treatment_rule(VISITS),
    "``individual_effects``": lambda fit: fit.individual_effects(),
    "``placebo_test``": lambda fit: fit.placebo_test(),
    "``average_outcome``": lambda fit: fit.average_outcome(),
    "``subgroup_table`` of three": lambda fit: fit.subgroup_table(["x1", "x5", "x6"]),
}


def fresh(sample: Sample) -> Any:
    """Results that have given their average, and so hold nothing from an earlier question."""
    results = sample.model().fit_adaptive()
    results.average_effect()
    return results


def cost(question: Callable[[Any], Any], sample: Sample, repeats: int) -> tuple[float, float]:
    """The seconds of the question, and of a fit timed in turn with it."""
    fits = [fresh(sample) for _ in range(repeats)]
    jobs = [lambda: question(fits.pop()), partial(learned, sample)]
    return tuple(seconds(jobs, repeats, time.process_time))


def main() -> None:
    small, large = (much_to_learn(k * SUBJECTS, VISITS, CANDIDATES) for k in (1, 10))
    rows, fit_bytes = [], peak_bytes(partial(learned, large))
    for name, question in QUESTIONS.items():
        (asking, fitting), (longer, _) = cost(question, small, 3), cost(question, large, 1)
        memory = peak_bytes(partial(question, fresh(large))) / fit_bytes
        rows.append([name, f"{asking / fitting:.1f}", f"{longer / asking:.1f}", f"{memory:.1f}"])
    headers = ["question", "fits", "growth with ten times the rows", "memory over the fit's"]
    write_table("speed_questions", headers, rows, machine())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main()
