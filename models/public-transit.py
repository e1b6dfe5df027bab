"""The transit operator PT is public: it values each boarding as well as its profit."""

import pyomo.environ as pyo


def extend(model: pyo.ConcreteModel) -> None:
    pt = model.leader["PT"]
    pt.rider_value = pyo.Param(initialize=0.5, mutable=True)
    pt.objective.set_value(pt.profit + pt.rider_value * pt.boardings)
