"""Find the origin-destination pairs that no option can serve."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence, Set

import networkx as nx
import pandas as pd

from maas_opt.case.roads import ends

Edge = tuple[Hashable, Hashable]


def unserved(
    pairs: Sequence[tuple[str, str]],
    links: pd.DataFrame,
    lines: Mapping[str, pd.DataFrame],
    closed: Set[str],
    on_demand: bool,
) -> list[int]:
    """The positions of the pairs without a route.

    Roads and lines combine into one route only if an on-demand operator runs on the roads.
    """

    def arrival(node: str) -> Hashable:
        # Arriving at a closed node is a dead end, apart from the node that trips start at.
        return (node,) if node in closed else node

    roads: list[Edge] = [(i, arrival(j)) for i, j in ends(links)]
    rides: list[Edge] = []
    for operator, frame in lines.items():
        for line, direction, i, j in frame[["line", "direction", "from", "to"]].to_numpy():
            before, after = (operator, line, direction, i), (operator, line, direction, j)
            rides += [(i, after), (before, after), (after, arrival(j))]

    left = list(range(len(pairs)))
    for edges in (roads, roads + rides if on_demand else rides):
        if not left:
            break
        component, reaches = _closure(edges)
        left = [
            position
            for position in left
            if (start := component.get(pairs[position][0])) is None
            or (end := component.get(arrival(pairs[position][1]))) is None
            or not reaches[start] >> end & 1
        ]
    return left


def _closure(edges: list[Edge]) -> tuple[dict[Hashable, int], dict[int, int]]:
    """Each node's strong component, and the components that each reaches, as a bit set."""
    graph = nx.DiGraph()
    graph.add_edges_from(edges)
    components = nx.condensation(graph)
    reaches: dict[int, int] = {}
    for component in reversed(list(nx.topological_sort(components))):
        reaches[component] = 1 << component
        for successor in components.successors(component):
            reaches[component] |= reaches[successor]
    return components.graph.get("mapping", {}), reaches
