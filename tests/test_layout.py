"""Imports run one way between the package's folders."""

import ast
from collections import Counter
from pathlib import Path

import penalizedg

PACKAGE = Path(penalizedg.__file__).parent
ORDER = [
    "_utils",
    "_study",
    "_data",
    "_snmm",
    "_correlation",
    "_attendance",
    "_dropout",
    "_stage",
    "_past",
    "_identification",
    "_learning",
    "_methods",
    "_checks",
    "_fitting",
    "_imputation",
    "_questions",
    "_output",
    "_storage",
    "_results",
]


def imported(path):
    """The parts, within the package, of each name that a module imports."""
    here = ["penalizedg", *path.relative_to(PACKAGE).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, module = getattr(node, "level", 0), getattr(node, "module", None)
            base = here[: len(here) + 1 - level] * bool(level) + [module] * bool(module)
            names = (".".join([*base, alias.name, ""]).split(".") for alias in node.names)
            yield from (name[1:] for name in names if name[0] == "penalizedg")


def test_a_folder_imports_only_from_those_before_it():
    for place, folder in enumerate(ORDER):
        used = {name[0] for path in (PACKAGE / folder).rglob("*.py") for name in imported(path)}
        assert folder in used and used <= set(ORDER[: place + 1]), folder


def test_top_level_is_short():
    assert len(list(PACKAGE.glob("*.py"))) <= 6
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == {*ORDER, "simulation"}


def test_data_is_read_before_it_is_coded():
    for folder, allowed in (("reading", {"reading"}), ("formula", {"reading", "formula"})):
        names = [
            name for path in (PACKAGE / "_data" / folder).glob("*.py") for name in imported(path)
        ]
        assert {name[1] for name in names if name[0] == "_data"} == allowed


def test_no_folder_is_crowded():
    assert max(Counter(path.parent for path in PACKAGE.rglob("*.py")).values()) <= 16
