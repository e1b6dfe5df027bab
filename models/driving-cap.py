"""Operators and platforms must together price so that driving stays under a cap."""

import pyomo.environ as pyo


def extend(model: pyo.ConcreteModel) -> None:
    shared = model.shared
    shared.limit = pyo.Param(initialize=240.0, mutable=True)
    shared.cars = pyo.Constraint(expr=shared.trips["driving"] <= shared.limit)
