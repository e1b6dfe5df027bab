"""A bridge from a Pyomo block with grey boxes straight to Ipopt.

Importing this package registers `SolverFactory("maas-ipopt")`. Pyomo's own `cyipopt` solver
needs a compiled library that pip does not install.
"""

from maas_opt.ipopt import plugin

__all__ = ["plugin"]
