"""A folder in the General Modeling Network Specification: its link, node and config tables."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from maas_opt.case.findings import Findings, counted, listed, quoted
from maas_opt.case.read import check_rows, located, read_table
from maas_opt.case.roads import turned
from maas_opt.case.table import Kind, Source, Table
from maas_opt.case.units import METRES, Doubt, Units, doubt_lengths, read_units
from maas_opt.errors import InputError

_FILES: dict[str, Kind] = {
    "link.csv": "GMNS link",
    "node.csv": "GMNS node",
    "config.csv": "GMNS config",
    "use_group.csv": "GMNS use_group",
}
# These would change routes, times or capacities.
_UNREAD = re.compile(r"(movement|segment|lane|signal|link_tod|time_set).*\.csv", re.IGNORECASE)
_DIRECTED = dict.fromkeys(("true", "t", "yes", "y", "1", ""), True)
_DIRECTED |= dict.fromkeys(("false", "f", "no", "n", "0"), False)
_CARS = {"all", "auto", "car", "sov", "drive", "motor_vehicle"}
_NOT_CARS = re.compile(
    r"walk|ped(estrian)?|bike|bicycle|bus|transit|rail(way)?|tram|ferry|truck|hov.*|none|parking"
)


@dataclass(frozen=True, eq=False, kw_only=True)
class GmnsTable(Table):
    """The links that cars may use. `nodes` has the columns node, x, y, zone and centroid."""

    nodes: Table
    doubt: Doubt | None


def inside(folder: str, file: str) -> str:
    return folder.rstrip("/\\") + "/" + file


def read_gmns(source: Source, folder: Path, key: str) -> GmnsTable:
    found = Findings()
    present = _listing(source.name, folder, key)
    if "config.csv" not in present:
        found.problems.append(
            f"{key}: {source.name!r} has no config.csv, so its units are unknown; add one with "
            "the header long_length,speed and a row such as meter,km/h or mile,mph"
        )
    tables = {}
    for file, kind in _FILES.items():
        if file in present or file in ("link.csv", "node.csv"):
            with found.collecting():
                part = replace(source, kind=kind, name=inside(source.name, file))
                tables[file] = read_table(part, folder, key)
                found.include(tables[file].findings)
    units = read_units(tables["config.csv"], found) if "config.csv" in tables else None
    if units is None or not {"link.csv", "node.csv"} <= tables.keys():
        raise InputError(*found.problems)
    if unread := [file for file in present if _UNREAD.fullmatch(file)]:
        found.notes.append(
            f"{source.name}: ignored {listed(unread)}; turns, signals, single lanes and times of "
            "day are not modelled"
        )

    nodes = _nodes(tables["node.csv"], found)
    table = _for_cars(tables["link.csv"], tables.get("use_group.csv"), found)
    links = _links(table, units, found)
    centroids = nodes.frame.loc[nodes.frame["centroid"], "node"]
    return GmnsTable(
        table.name,
        links,
        found,
        zones=frozenset(centroids).intersection([*links["from"], *links["to"]]),
        nodes=nodes,
        doubt=doubt_lengths(links, nodes.frame, units, table.name),
    )


def _listing(name: str, folder: Path, key: str) -> list[str]:
    try:
        return sorted(os.listdir(located(name, folder)))
    except (OSError, ValueError):
        raise InputError(
            f"{key}: {name!r} is not a readable folder in {folder}; name the folder that holds "
            "link.csv, node.csv and config.csv"
        ) from None


def _nodes(table: Table, found: Findings) -> Table:
    given = table.frame
    frame = given.rename(columns={"node_id": "node", "x_coord": "x", "y_coord": "y"})
    frame = frame[["node", "x", "y"]].assign(
        zone=given["zone_id"], centroid=given["node_type"].str.contains("centroid", case=False)
    )
    frame = frame.drop_duplicates()
    found.each(
        frame.index[frame.duplicated("node")],
        lambda row: f"{table.name}, row {row}: this node already has other coordinates or a zone",
    )
    return Table(table.name, frame)


def _uses(text: str) -> set[str]:
    return {use.strip() for use in re.split("[,;|]", text.casefold())} - {""}


def _for_cars(table: Table, groups: Table | None, found: Findings) -> Table:
    frame = table.frame
    rows = [] if groups is None else groups.frame[["use_group", "uses"]].to_numpy()
    members = {group.casefold(): _uses(uses) for group, uses in rows}
    allowed, unknown = [], set()
    for text in frame["allowed_uses"].unique():
        uses = _uses(text)
        while more := set().union(*(members.get(use, ()) for use in uses)) - uses:
            uses |= more
        if not uses or uses & _CARS:
            allowed.append(text)
        else:
            unknown |= {use for use in uses - members.keys() if not _NOT_CARS.fullmatch(use)}
    if unknown:
        found.warnings.append(
            f"{table.name}: took allowed_uses {listed(sorted(unknown))} to exclude cars; "
            "add 'auto' to the links that cars may use"
        )
    for barred, reason in (
        (~frame["allowed_uses"].isin(allowed), "whose allowed_uses exclude cars"),
        (frame["lanes"] == 0, "with no lanes"),
    ):
        if len(rows := frame.index[barred[frame.index]]):
            found.notes.append(
                f"{table.name}: left out {counted(len(rows), 'link')} {reason}, "
                f"such as row {rows[0]}"
            )
            frame = frame.drop(rows)
    if frame.empty:
        raise InputError(
            *found.problems,
            f"{table.name}: cars may use none of the links; a link needs a lane, and "
            "allowed_uses that are empty or include 'auto'",
        )
    return Table(table.name, frame)


def _links(table: Table, units: Units, found: Findings) -> pd.DataFrame:
    given, name = table.frame, table.name

    def report(faulty: pd.Series, fault: str) -> None:
        found.each(given.index[faulty], lambda row: f"{name}, row {row}: {fault}")

    def note(rows: pd.Series, text: str) -> None:
        if rows.any():
            found.notes.append(f"{name}: {text.format(counted(int(rows.sum()), 'link'))}")

    for column in ("length", "free_speed", "capacity"):
        report(given[column].isna(), f"{column} is empty, and a link for cars needs it")
    directed = given["directed"].str.casefold().map(_DIRECTED)
    found.each(
        given.index[directed.isna()],
        lambda row: (
            f"{name}, row {row}: directed {quoted(given['directed'][row])} is neither true nor "
            "false"
        ),
    )
    length, speed = given["length"].fillna(1.0), given["free_speed"].fillna(1.0)
    time = (length / speed * (METRES[units.length] / units.speed)).where(length > 0, 0.0)
    report(~np.isfinite(time), "free_speed is zero, or too small for the length")
    links = pd.DataFrame(
        {
            "from": given["from_node_id"],
            "to": given["to_node_id"],
            "length": length,
            "time": time.where(np.isfinite(time), 1.0),
            "capacity": given["capacity"].fillna(1.0) * given["lanes"].fillna(1.0),
            "alpha": given["alpha"],
            "beta": given["beta"],
        }
    )
    check_rows(Table(name, links), "links", found)
    found.notes.append(
        f"{name}: before any factor, lengths are taken to be in {units.length}, times are "
        "length / free_speed in minutes, and capacities are capacity × lanes"
    )
    note(given["directed"] == "", "took {} with no value of directed as one-way")
    note(directed.eq(False), "added the reverse of {} with directed false, at the same capacity")
    note(given["lanes"].isna(), "took {} with no value of lanes to have one")
    note(given["toll"].fillna(0.0) != 0, "ignored the tolls on {}")
    return pd.concat([links, turned(links[directed.eq(False)])])
