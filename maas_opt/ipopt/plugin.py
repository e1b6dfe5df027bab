"""The bridge as a Pyomo solver."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.opt import SolverResults, TerminationCondition

from maas_opt.ipopt.block import Programme, read_programme
from maas_opt.ipopt.driver import Options, Request, Result, solve_programme
from maas_opt.threads import one_thread

_TERMINATION = {
    0: TerminationCondition.optimal,
    1: TerminationCondition.feasible,
    2: TerminationCondition.infeasible,
    3: TerminationCondition.minStepLength,
    4: TerminationCondition.unbounded,
    -1: TerminationCondition.maxIterations,
    -4: TerminationCondition.maxTimeLimit,
    -5: TerminationCondition.maxTimeLimit,
}


@pyo.SolverFactory.register("maas-ipopt", doc="Ipopt through cyipopt, for blocks with grey boxes")
class BlockSolver:
    """Solves one block. Variables that belong to other blocks keep their values."""

    def __init__(self, options: Options | None = None) -> None:
        self.options = dict(options or {})

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def __enter__(self) -> BlockSolver:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def solve(
        self,
        block: BlockData,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: Options | None = None,
    ) -> SolverResults:
        """Fills the import Suffixes `dual`, `ipopt_zL_out` and `ipopt_zU_out`, where they exist."""
        programme = read_programme(block)
        request = Request(programme.values(), programme.lower, programme.upper)
        settings = {"print_level": 5 if tee else 0, **self.options, **(options or {})}
        with one_thread():
            result = solve_programme(programme, request, settings)
        if load_solutions:
            _load(block, programme, result)

        results = SolverResults()
        results.problem.name = block.name
        results.problem.sense = programme.objective.sense
        bound = "lower_bound" if programme.sense > 0 else "upper_bound"
        setattr(results.problem, bound, result.objective)
        condition = _TERMINATION.get(result.status, TerminationCondition.error)
        results.solver.name = "maas-ipopt"
        results.solver.return_code = result.status
        results.solver.message = result.message
        results.solver.iterations = result.iterations
        results.solver.termination_condition = condition
        results.solver.status = TerminationCondition.to_solver_status(condition)
        return results


def _load(block: BlockData, programme: Programme, result: Result) -> None:
    free = [
        (n, variable)
        for n, variable in enumerate(programme.variables)
        if variable is not None and not programme.held[n] and not variable.fixed
    ]
    for n, variable in free:
        variable.set_value(float(result.variables[n]), skip_validation=True)
    sense = programme.sense
    suffixes: dict[str, list[tuple[Any, float]]] = {
        "dual": [
            (condition.component, sense * multiplier)
            for condition, multiplier in zip(programme.conditions, result.multipliers, strict=True)
        ],
        "ipopt_zL_out": [(variable, -sense * result.lower_multipliers[n]) for n, variable in free],
        "ipopt_zU_out": [(variable, sense * result.upper_multipliers[n]) for n, variable in free],
    }
    for owner in (block, block.model()):
        for name, entries in suffixes.items():
            suffix = owner.component(name)
            if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
                suffix.update((component, float(value)) for component, value in entries)
