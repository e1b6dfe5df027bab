"""A table as it was read, before any key of the case is applied to it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import pandas as pd

from maas_opt.case.findings import Findings

Kind = Literal["links", "demand", "lines", "nodes", "prices"]


@dataclass(frozen=True)
class Source:
    """Everything that decides what a reader returns, so also the key to a table once read."""

    kind: Kind
    name: str
    encoding: str | None = None
    decimal: str | None = None


@dataclass(frozen=True, eq=False)
class Table:
    """Checked values, indexed by the row numbers that the user sees in the file.

    An optional number that was not given is NaN. `zones` and `closed` are the nodes that a
    network file declares to be zones, and closed to through traffic.
    """

    name: str
    frame: pd.DataFrame
    findings: Findings = field(default_factory=Findings)
    zones: frozenset[str] = frozenset()
    closed: frozenset[str] = frozenset()

    def at(self, position: int) -> str:
        """Where the user finds the row at this position of `frame`."""
        return f"{self.name}, row {self.frame.index[position]}"
