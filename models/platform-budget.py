"""The platform MaaS may spend only so much on wholesale capacity."""

import pyomo.environ as pyo


def extend(model: pyo.ConcreteModel) -> None:
    maas = model.leader["MaaS"]
    maas.funds = pyo.Param(initialize=150.0, mutable=True)
    maas.budget = pyo.Constraint(expr=maas.wholesale_cost <= maas.funds)
