"""The contract of the on-demand operator MoD obliges it to carry a number of boardings."""

import pyomo.environ as pyo


def extend(model: pyo.ConcreteModel) -> None:
    mod = model.leader["MoD"]
    mod.target = pyo.Param(initialize=450.0, mutable=True)
    mod.floor = pyo.Constraint(expr=mod.boardings >= mod.target)
