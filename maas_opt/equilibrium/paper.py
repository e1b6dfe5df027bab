"""Algorithm 1 of Yao, Ma and Zhang, exactly as printed."""

from __future__ import annotations

import numpy as np

from maas_opt.arrays import Floats
from maas_opt.equilibrium.search import Search, Stop
from maas_opt.equilibrium.state import State


class Paper:
    """Projected extragradient with one fixed step, on the unscaled G and explicit supply.

    The paper has no side constraints. Here their multipliers are variables of the same VI.
    """

    def __init__(self, search: Search) -> None:
        self._search = search

    def _project(self, origin: Floats, state: State) -> Floats:
        """P(origin − γ G(state))"""
        game, size = self._search.game, self._search.solver.step
        ascent = state.gradient_at(state.multipliers)
        supply = game.market.network.supply.integral(state.variables[game.times])[1]
        ascent[game.times] = state.outcome.flows - supply
        shifted = state.constraints + origin[game.n_variables :] / size
        variables = origin[: game.n_variables] + size * ascent
        return game.project(np.append(variables, size * game.constraints.excess(shifted)))

    def step(self, state: State) -> State:
        search = self._search
        predicted = self._project(state.point, state)
        own = float(np.linalg.norm(predicted - state.point))
        if own < search.solver.threshold:
            raise Stop(
                "stalled",
                f"the paper's stopping rule was met ({own:.1e} < {search.solver.threshold:g}), "
                "but that measure shrinks with the step",
            )
        middle = search.evaluate(predicted, state)
        return search.evaluate(self._project(state.point, middle), state)
