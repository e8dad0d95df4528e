"""Write a table where the manual includes it."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

TABLES = Path(__file__).parents[1] / "docs" / "tables"


def write_table(
    name: str, headers: Sequence[str], rows: Sequence[Sequence[object]], note: str = ""
) -> None:
    lines = [",".join(f'"{cell}"' for cell in row) for row in [headers, *rows]]
    body = "".join(f"   {line}\n" for line in lines)
    text = f".. csv-table::\n   :header-rows: 1\n\n{body}" if rows else "None.\n"
    (TABLES / f"{name}.inc").write_text(text + (f"\n{note}\n" if note else ""))
    print(f"\n{name}\n{body}{note}", flush=True)
