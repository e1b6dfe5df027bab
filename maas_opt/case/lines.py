"""Transit lines: check that each can be ridden, and add directions and lengths."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Set

import numpy as np
import pandas as pd

from maas_opt.case.findings import Findings, quoted
from maas_opt.case.roads import ends, turned
from maas_opt.case.table import Table
from maas_opt.errors import did_you_mean

COLUMNS = ["line", "direction", "from", "to", "time", "capacity", "length"]


def _positions(frame: pd.DataFrame) -> dict[str, list[int]]:
    by_line: dict[str, list[int]] = {}
    for position, line in enumerate(frame["line"].tolist()):
        by_line.setdefault(line, []).append(position)
    return by_line


def check_riding_order(table: Table, found: Findings) -> None:
    """Each segment starts where the last ended, and only the last stop may be a repeat."""
    segments = ends(table.frame)
    broken, repeated = [], []
    for line, positions in _positions(table.frame).items():
        reached = segments[positions[0]][0]
        visited = {reached}
        for position in positions:
            start, end = segments[position]
            where = f"{table.at(position)}: line {quoted(line)}"
            if start != reached:
                broken.append(
                    f"{where} is broken: it has reached {quoted(reached)} but goes on from "
                    f"{quoted(start)}; list its segments in riding order"
                )
            elif end in visited and position != positions[-1]:
                repeated.append(
                    f"{where} returns to {quoted(end)} before its last stop; split it into two "
                    "lines, or give one direction and set two_way = true"
                )
                break
            reached = end
            visited.add(end)
    found.each(broken, str)
    found.each(repeated, str)


def check_stops(tables: Mapping[str, Table], known: Set[str], found: Findings) -> None:
    """A stop that nobody can reach or leave, except on its own line, is most likely a typo."""
    served = {
        (operator, line, stop)
        for operator, table in tables.items()
        for line, segment in zip(table.frame["line"].tolist(), ends(table.frame), strict=True)
        for stop in segment
    }
    lines_at = Counter(stop for _, _, stop in served)
    stray: dict[str, str] = {}
    for table in tables.values():
        for position, segment in enumerate(ends(table.frame)):
            for stop in segment:
                if stop not in known and lines_at[stop] == 1:
                    stray.setdefault(stop, table.at(position))
    found.each(
        list(stray),
        lambda stop: (
            f"{stray[stop]}: unknown node {quoted(stop)}{did_you_mean(stop, sorted(known))}; a "
            "stop must be a road node, an origin or destination, or a stop of another line"
        ),
    )


def resolve_lines(table: Table, two_way: bool, links: pd.DataFrame) -> pd.DataFrame:
    """The segments line by line, each line followed by its reverse if `two_way`."""
    count = len(table.frame)
    both = pd.concat(
        [table.frame.assign(direction="forward"), turned(table.frame).assign(direction="reverse")]
    )
    order: list[int] = []
    for positions in _positions(table.frame).values():
        order += positions
        if two_way:
            order += [count + position for position in reversed(positions)]
    lines = both.iloc[order][COLUMNS].reset_index(drop=True)

    road: dict[tuple[str, str], float] = {}
    for link, length in zip(ends(links), links["length"].tolist(), strict=True):
        # Parallel links that disagree leave the length unknown.
        road[link] = length if road.get(link, length) == length else np.nan
    beside = [road.get((i, j), road.get((j, i), np.nan)) for i, j in ends(lines)]
    lines["length"] = np.where(lines["length"].isna(), beside, lines["length"])
    return lines
