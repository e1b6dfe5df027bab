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
    """`synonyms` is separated by spaces. An empty cell of an optional column reads as NaN.

    A `sparse` column may have empty cells too, and its reader says what they mean.
    """

    name: str
    holds: Literal["id", "text", "number", "non-negative", "positive", "capacity"]
    synonyms: str = ""
    optional: bool = False
    sparse: bool = False


_FROM = "from_node from_node_id from_id init_node tail tail_node source start start_node a_node"
_TO = "to_node to_node_id to_id term_node head head_node target end end_node b_node"
_ENDS = (
    Column("from", "id", f"{_FROM} from_stop from_stop_id origin"),
    Column("to", "id", f"{_TO} to_stop to_stop_id destination"),
)
_TIME = Column("time", "non-negative", "free_flow_time travel_time fftt fft t0 minutes")
_LENGTH = "distance dist len"
_CONGESTION = (
    Column("alpha", "non-negative", "bpr_alpha vdf_alpha vdf_alpha1", optional=True),
    Column("beta", "non-negative", "bpr_beta vdf_beta vdf_beta1 power", optional=True),
)

COLUMNS: dict[Kind, tuple[Column, ...]] = {
    "links": (
        *_ENDS,
        Column("length", "non-negative", _LENGTH),
        _TIME,
        Column("capacity", "capacity", "cap"),
        *_CONGESTION,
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
    "GMNS link": (
        Column("from_node_id", "id"),
        Column("to_node_id", "id"),
        Column("length", "non-negative", sparse=True),
        Column("free_speed", "non-negative", sparse=True),
        Column("capacity", "capacity", sparse=True),
        Column("lanes", "non-negative", "number_of_lanes num_lanes", optional=True, sparse=True),
        Column("directed", "text", optional=True),
        Column("allowed_uses", "text", optional=True),
        Column("toll", "number", optional=True, sparse=True),
        *_CONGESTION,
    ),
    "GMNS node": (
        Column("node_id", "id"),
        Column("x_coord", "number"),
        Column("y_coord", "number"),
        Column("zone_id", "text", optional=True),
        Column("node_type", "text", optional=True),
    ),
    "GMNS config": (
        Column("long_length", "text"),
        Column("speed", "text"),
        Column("short_length", "text", optional=True),
        Column("crs", "text", optional=True),
    ),
    "GMNS use_group": (Column("use_group", "id"), Column("uses", "text")),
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
