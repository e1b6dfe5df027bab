"""The platform MaaS charges a base fare plus a rate for the shortest road distance."""

import networkx as nx
import pyomo.environ as pyo


def extend(model: pyo.ConcreteModel) -> None:
    links = model.case.links
    roads = nx.from_pandas_edgelist(links, "from", "to", "length", create_using=nx.MultiDiGraph)
    origins = {origin for origin, _ in model.pairs}
    distance = {
        o: nx.single_source_dijkstra_path_length(roads, o, weight="length") for o in origins
    }

    maas = model.leader["MaaS"]
    maas.base = pyo.Var(bounds=(0, None), initialize=2.0)
    maas.rate = pyo.Var(bounds=(0, None), initialize=0.5)
    maas.tariff = pyo.Constraint(
        model.pairs, rule=lambda _, o, d: maas.fare[o, d] == maas.base + maas.rate * distance[o][d]
    )
