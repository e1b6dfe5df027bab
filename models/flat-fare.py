"""The platform MaaS charges one fare for every trip, and chooses that fare."""

import pyomo.environ as pyo


def extend(model: pyo.ConcreteModel) -> None:
    maas = model.leader["MaaS"]
    maas.flat = pyo.Var(bounds=(0, None), initialize=5.0)
    maas.one_fare = pyo.Constraint(model.pairs, rule=lambda _, o, d: maas.fare[o, d] == maas.flat)
