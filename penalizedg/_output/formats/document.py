"""The parts of a document, whatever its format."""

from typing import NamedTuple

from .tables import Table


class Heading(NamedTuple):
    text: str
    level: int = 2


class Figure(NamedTuple):
    png: bytes
    caption: str


Part = Heading | Figure | Table | str
