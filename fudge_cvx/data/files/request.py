"""What the user has said about a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from . import cells


@dataclass(frozen=True)
class Request:
    """The arguments of `read_curves`. None stands for the default."""

    sample: Sequence[str]
    group: str
    time: str
    node: str | None
    value: str | None
    nodes: Sequence[str] | None
    where: Mapping[str, Any]
    encoding: str | None
    decimal: str | None
    sheet: str | None
    rows: str | None

    @property
    def labels(self) -> list[str]:
        return [*self.sample, self.group, self.node or "node", *self.where]

    @property
    def all(self) -> list[str]:
        return [*self.labels, self.time, self.value or "value"]

    def is_numeric(self, header: list[str]) -> list[bool]:
        """The times and the values, which in a wide table may be any column but a label."""
        keys = [cells.column_key(name) for name in header]
        if cells.column_key(self.value or "value") in keys:
            return [
                key in map(cells.column_key, [self.time, self.value or "value"]) for key in keys
            ]
        return [key not in map(cells.column_key, ["", *self.labels]) for key in keys]
