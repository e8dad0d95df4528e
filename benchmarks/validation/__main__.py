"""Rerun the simulation tables and write them into the manual. Finished cells are kept."""

import argparse
from pathlib import Path

from . import (
    adaptive,
    beyond,
    confounders,
    courses,
    decisions,
    diaries,
    events,
    individual,
    instruments,
    missing,
    ordinary,
    paper,
    policies,
    shapes,
    trends,
    trials,
)
from .cells import Cells

TABLES = {**adaptive.TABLES, **shapes.TABLES, **paper.TABLES, **beyond.TABLES, **decisions.TABLES}
TABLES |= ordinary.TABLES | courses.TABLES | trials.TABLES | trends.TABLES
TABLES |= confounders.TABLES | individual.TABLES
TABLES |= missing.TABLES | events.TABLES | policies.TABLES | diaries.TABLES
TABLES |= instruments.TABLES

parser = argparse.ArgumentParser(prog="python -m benchmarks.validation", description=__doc__)
parser.add_argument("tables", nargs="*", help=f"by default all of: {', '.join(TABLES)}")
parser.add_argument("--again", action="store_true", help="recompute these tables' finished cells")
parser.add_argument("--n-jobs", type=int, default=-1)
parser.add_argument("--cells", type=Path, default=Path(__file__).parents[1] / ".cells")
args = parser.parse_args()
if unknown := set(args.tables) - set(TABLES):
    parser.error(f"no such table: {', '.join(sorted(unknown))}")
cells = Cells(args.cells, args.n_jobs, args.again)
for name in args.tables or TABLES:
    TABLES[name](cells)
