"""The columns of each kind of table, and the headers that name them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from maas_opt.case.grid import Cell
from maas_opt.case.table import Kind


@dataclass(frozen=True)
class Column:
    """`synonyms` is separated by spaces. An empty cell of an optional column reads as NaN."""

    name: str
    holds: Literal["id", "number", "non-negative", "positive", "capacity"]
    synonyms: str = ""
    optional: bool = False


_FROM = "from_node from_node_id from_id init_node tail tail_node source start start_node a_node"
_TO = "to_node to_node_id to_id term_node head head_node target end end_node b_node"
_ENDS = (
    Column("from", "id", f"{_FROM} from_stop from_stop_id origin"),
    Column("to", "id", f"{_TO} to_stop to_stop_id destination"),
)
_TIME = Column("time", "non-negative", "free_flow_time travel_time fftt fft t0 minutes")
_LENGTH = "distance dist len"

COLUMNS: dict[Kind, tuple[Column, ...]] = {
    "links": (
        *_ENDS,
        Column("length", "non-negative", _LENGTH),
        _TIME,
        Column("capacity", "capacity", "cap"),
        Column("alpha", "non-negative", "bpr_alpha vdf_alpha", optional=True),
        Column("beta", "non-negative", "bpr_beta vdf_beta power", optional=True),
    ),
    "demand": (
        Column("origin", "id", "o orig o_zone o_zone_id origin_id origin_zone from from_zone "
               "from_node from_node_id o_node_id orig_taz source"),
        Column("destination", "id", "d dest d_zone d_zone_id destination_id destination_zone to "
               "to_zone to_node to_node_id d_node_id dest_taz target"),
        Column("trips", "non-negative", "volume demand flow od_flow count total"),
        Column("value_of_time", "positive", "vot", optional=True),
    ),
    "lines": (
        Column("line", "id", "line_id line_name route route_id"),
        *_ENDS,
        _TIME,
        Column("capacity", "positive", "cap"),
        Column("length", "non-negative", _LENGTH, optional=True),
    ),
    "nodes": (
        Column("node", "id", "node_id id"),
        Column("x", "number", "x_coord lon lng long longitude easting"),
        Column("y", "number", "y_coord lat latitude northing"),
    ),
    "prices": (*_ENDS, Column("price", "non-negative", "wholesale wholesale_price")),
}  # fmt: skip

_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")


def folded(header: Cell) -> str:
    """A header without its letter case, spacing, punctuation, or unit in brackets."""
    text = _UNIT.sub("", unicodedata.normalize("NFKC", str(header)))
    return re.sub(r"[\W_]", "", text).casefold()


def match(header: Sequence[Cell], kind: Kind) -> dict[str, list[int]]:
    """The positions in `header` that name each column. Its own name outranks its synonyms."""
    names = [folded(cell) for cell in header]
    matched = {}
    for column in COLUMNS[kind]:
        synonyms = set(column.synonyms.replace("_", "").split())
        if column.name == "alpha" and "power" in names:
            # Alone, B may as well be the exponent or a node.
            synonyms.add("b")
        for accepted in ({folded(column.name)}, synonyms):
            if positions := [position for position, name in enumerate(names) if name in accepted]:
                matched[column.name] = positions
                break
    return matched


def missing(matched: dict[str, list[int]], kind: Kind) -> list[str]:
    return [each.name for each in COLUMNS[kind] if not each.optional and each.name not in matched]
