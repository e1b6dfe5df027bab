"""Check one operator or platform: look for a gain, and bound any that was not found."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from maas_opt.arrays import Floats, largest
from maas_opt.certificate.bounds import Bound
from maas_opt.certificate.kkt import scale_of
from maas_opt.certificate.operator_bound import bound_operator
from maas_opt.certificate.platform_bound import bound_platform
from maas_opt.certificate.records import KKT, IpoptCheck, LeaderCheck, Standard
from maas_opt.certificate.second_order import curves_down
from maas_opt.equilibrium.best_response import Reply, Responder, approach
from maas_opt.equilibrium.position import Position
from maas_opt.equilibrium.state import State
from maas_opt.leaders.market import SHARED
from maas_opt.leaders.outcome import Outcome
from maas_opt.leaders.statements import name_within

_FEASIBLE = 1e-8  # a deviation must meet the constraints this closely, relative to their size


class Inquiry:
    """Keeps the best feasible deviation. Each is valued afresh: Ipopt's figures are not used."""

    def __init__(self, state: State, position: Position, multipliers: Floats) -> None:
        self._state, self._position, self._multipliers = state, position, multipliers
        self._player, self._game = position.player, state.game
        self.best, self.gain = state.variables, 0.0
        self.starts = 0

    def _offer(self, variables: Floats) -> float:
        """The gain of a deviation, which is kept if it is feasible and the best so far."""
        game, rows = self._game, self._player.constraints
        there = Position(self._player, Outcome(game.market, variables), variables)
        gain = there.objective - self._position.objective
        limited = np.clip(
            there.constraints, game.constraints.lower[rows], game.constraints.upper[rows]
        )
        if (
            gain > self.gain
            and (np.abs(there.constraints - limited) <= _FEASIBLE * self._state.sizes[rows]).all()
        ):
            self.best, self.gain = variables, gain
        return gain

    def _elsewhere(self) -> Iterator[Floats]:
        """Starts below and above the solution, across the box, and scattered about it."""
        game, own = self._game, self._player.own
        here, random = self._state.variables[own], np.random.default_rng(0)
        reach = np.maximum(np.abs(here), game.market.evaluator.mode_scale)
        lower = np.where(np.isfinite(game.lower[own]), game.lower[own], here - 3 * reach)
        upper = np.where(np.isfinite(game.upper[own]), game.upper[own], here + 3 * reach)
        for start in (
            here - reach / 2,
            here + reach / 2,
            here + 2 * reach,
            lower + 0.02 * (upper - lower),
            lower + 0.3 * (upper - lower),
            here + reach * random.uniform(-0.5, 1.5, len(own)),
        ):
            variables = self._state.variables.copy()
            variables[own] = np.clip(start, lower, upper)
            yield variables

    def _bound(self, standard: Standard, allowed: float) -> Bound:
        if self._player.name in self._game.market.operators:
            return bound_operator(self._state, self._position, allowed, standard.gap)
        return bound_platform(self._state, self._position, self._multipliers, allowed)

    def check(self, standard: Standard, kkt: KKT, prices: dict[str, float]) -> LeaderCheck:
        state, game, player = self._state, self._game, self._player
        scale = scale_of(state, self._position)
        allowed = standard.gap * scale
        ipopt, second_order = None, None
        bound = Bound(0.0, "it has nothing to choose")
        if (game.lower < game.upper)[player.own].any():
            responder = Responder(game, player.name)

            def respond(variables: Floats, warm: bool) -> tuple[Reply, float]:
                reply = responder(variables, self._multipliers, warm=warm)
                return reply, self._offer(reply.variables)

            bound = self._bound(standard, allowed)
            reply, gain = respond(state.variables, warm=kkt.stationarity < 1e-3)
            result = reply.ipopt
            moved = largest(reply.variables - state.variables)
            ipopt = IpoptCheck(result.status, result.message, result.iterations, moved, gain)
            before = self.gain
            if bound.candidate is not None and self._offer(bound.candidate) > before + 1e-9 * scale:
                self.starts += 1
                respond(bound.candidate, warm=self.best is bound.candidate)
            if self.gain <= allowed and (bound.gain is None or bound.gain > allowed):
                second_order = curves_down(
                    state, self._position, self._multipliers, standard.tolerance
                )
                for start in self._elsewhere():
                    if player.n_market > 1 and not len(player.constraints):
                        start = approach(game, player, start, self._multipliers)[0]
                    self.starts += respond(start, warm=False)[0].ipopt.success

        owners = dict(zip(game.folded.names, game.folded.owners, strict=True))
        owners |= zip(game.constraints.names, game.constraints.owners, strict=True)
        operator = player.name in game.market.operators
        return LeaderCheck(
            objective=player.sense * self._position.objective,
            scale=scale,
            gain=self.gain,
            gain_bound=None if bound.gain is None else max(bound.gain, self.gain),
            proof=bound.proof,
            kkt=kkt,
            multipliers={n: p for n, p in prices.items() if owners[n] in (player.name, SHARED)},
            ipopt=ipopt,
            second_order=second_order,
            starts=self.starts,
            best_price=float(self.best[player.own[0]]) if operator else None,
            deviation=self._deviation() if self.gain > allowed else None,
        )

    def _deviation(self) -> dict[str, float]:
        game, name = self._game, self._player.name
        block = game.model.leader[name]
        changed = np.flatnonzero(np.abs(self.best - self._state.variables) > 1e-9)
        return {name_within(game.variables[n], block, name): float(self.best[n]) for n in changed}
