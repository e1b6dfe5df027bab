"""The resources of a case, and the services that run on them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from maas_opt.arrays import Ints
from maas_opt.case import Case

ALPHA, BETA = 0.15, 4.0
_COLUMNS = ["resource", "kind", "operator", "line", "from", "to"]
_NUMBERS = ["length", "time", "capacity", "alpha", "beta"]


@dataclass(frozen=True, eq=False)
class Service:
    """An on-demand fleet, or one direction of one transit line."""

    operator: int
    on_road: bool
    start: Ints  # for each link or segment: its nodes,
    end: Ints
    resource: Ints  # its resource,
    row: Ints  # and its row in the case's table of links, or of the operator's lines
    stops: Ints  # the nodes that it leaves from,
    access: Ints  # and the resource that boarding there takes


def list_services(case: Case, nodes: pd.Index) -> tuple[pd.DataFrame, list[Service]]:
    """The table of resources, road links first, and the services that index into it."""
    tables: list[pd.DataFrame] = []

    def add(names: pd.Series, table: pd.DataFrame, **columns: object) -> Ints:
        first = sum(map(len, tables))
        tables.append(table.assign(resource=names, **columns).reindex(columns=_COLUMNS + _NUMBERS))
        return np.arange(first, first + len(table))

    def arrow(table: pd.DataFrame) -> pd.Series:
        return table["from"] + ">" + table["to"]

    links = case.links
    roads = add("road:" + arrow(links), links, kind="road")
    services = []
    for number, (name, operator) in enumerate(case.settings.operators.items()):
        boarding = {
            "kind": "access",
            "operator": name,
            "time": operator.access_time,
            "capacity": operator.access_capacity,
        }
        if operator.kind == "on-demand":
            stops = links[["from"]].drop_duplicates()
            boarding |= {"alpha": ALPHA, "beta": BETA}
            if operator.pooled:
                pool = add(pd.Series([f"{name}:board"]), pd.DataFrame(index=[0]), **boarding)
                access = pool.repeat(len(stops))
            else:
                access = add(f"{name}:board:" + stops["from"], stops, **boarding)
            runs = [(links, roads, stops, access)]
        else:
            runs = []
            for (line, _), part in case.lines[name].groupby(["line", "direction"], sort=False):
                prefix = f"{name}:{line}:"
                segments = add(prefix + arrow(part), part, kind="segment", operator=name)
                stops = part[["line", "from", "to"]]
                access = add(f"{prefix}board:" + arrow(part), stops, **boarding)
                runs.append((part, segments, stops, access))
        services += [
            Service(
                operator=number,
                on_road=operator.kind == "on-demand",
                start=nodes.get_indexer(part["from"]),
                end=nodes.get_indexer(part["to"]),
                resource=resources,
                row=part.index.to_numpy(),
                stops=nodes.get_indexer(stops["from"]),
                access=access,
            )
            for part, resources, stops, access in runs
        ]

    text = dict.fromkeys(_COLUMNS, object)
    table = pd.concat([part.astype(text) for part in tables], ignore_index=True)
    table[_COLUMNS] = table[_COLUMNS].fillna("").astype(str)
    while (repeat := table.groupby("resource").cumcount()).any():
        table.loc[repeat > 0, "resource"] += "#" + (repeat[repeat > 0] + 1).astype(str)
    return table, services
