"""Notice constraints that cannot be met."""

from __future__ import annotations

import numpy as np

from maas_opt.arrays import largest
from maas_opt.equilibrium.state import State

_EVIDENCE = 5  # iterations


def violations(state: State, tolerance: float) -> str:
    """The constraints that the point misses, worst first, and by how much."""
    constraints = state.game.constraints
    excess = constraints.excess(state.constraints)
    relative = np.abs(excess) / state.sizes
    missed = [n for n in np.argsort(-relative) if relative[n] > tolerance]
    parts = [
        f"{constraints.names[n]} is {'over' if excess[n] > 0 else 'under'} its limit of "
        f"{state.constraints[n] - excess[n]:.6g} by {abs(excess[n]):.6g}"
        for n in missed[:5]
    ]
    return "; ".join(parts) + (f"; and {len(missed) - 5:,} more" if len(missed) > 5 else "")


class Feasibility:
    """Looks for a weighted sum of the violations that no move within the box could halve.

    That is Farkas' certificate for the linearised constraints. A violation that outlasts the
    largest multiplier serves as well. Either counts only once the variables have come to rest,
    since times and rivals may still make room.
    """

    def __init__(self) -> None:
        self._evidence = 0

    def hopeless(self, state: State) -> bool:
        self._evidence = self._evidence + 1 if self._blocked(state) else max(self._evidence - 1, 0)
        return self._evidence >= _EVIDENCE

    def _blocked(self, state: State) -> bool:
        game = state.game
        if not len(game.constraints):
            return False
        excess = game.constraints.excess(state.constraints)[state.working]
        worst = largest(excess / state.sizes[state.working])
        restless = largest(state.move[: game.n_variables])
        if worst < 1e-7 or restless > 0.01 * min(worst, 1.0):
            return False
        if (state.saturated[state.working] & (excess != 0)).any():
            return True
        variables = state.variables
        far = 10 * np.maximum(np.abs(variables), 1.0)
        down, up = np.minimum(variables - game.lower, far), np.minimum(game.upper - variables, far)
        for weights in (state.penalty[state.working] * excess, state.pressure[state.working]):
            slope = state.working_jacobians[0].T @ weights
            if np.maximum(slope * down, -slope * up).sum() < 0.5 * (weights @ excess):
                return True
        return False
