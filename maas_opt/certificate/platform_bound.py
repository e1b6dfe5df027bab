"""Bound a platform's gain by the global maximum of its Lagrangian, pair by pair.

A fare moves only its own pair's choice between options. So every output is a sum over pairs, and
a Lagrangian that is linear in outputs, fares and fare × demand splits into one function of each
fare. By weak duality any multipliers give a bound, so a constraint of another form gets none.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from maas_opt.arrays import Floats, Mask, sum_by
from maas_opt.certificate.bounds import Bound
from maas_opt.certificate.fare_curves import FareCurves
from maas_opt.equilibrium.position import Position
from maas_opt.equilibrium.state import State


@dataclass(frozen=True, eq=False)
class _Split:
    separable: Mask  # by row of the program
    weights: Floats  # by row, 0 where it is not separable
    by_leaf: Floats  # the Lagrangian's linear coefficients
    revenue: Floats  # by pair, its coefficient of fare × demand


def _split(state: State, position: Position, multipliers: Floats) -> _Split:
    player, market = position.player, state.game.market
    program, rows, nodes = player.program, player.program.rows, position.trace.nodes
    fare, demand = np.full((2, len(nodes)), -1)
    leaves, places = player.own_leaves
    fare[1 + leaves] = np.where(places < player.n_market, places, -1)
    among, pairs = market.within(player.outputs.indices, player.name, "demand")
    demand[1 + player.output_leaves[among]] = pairs
    moving = np.zeros(program.n_leaves, dtype=bool)
    moving[leaves] = moving[player.output_leaves] = True
    moves = program.depends(moving)

    # Order each product so that its moving factor, or its fare, comes first.
    swap = ~moves[rows.left] | (fare[rows.right] >= 0)
    first, second = np.where(swap, rows.right, rows.left), np.where(swap, rows.left, rows.right)
    constant = ~moves[first]
    linear = moves[first] & ~moves[second] & (first <= program.n_leaves)
    revenue = (fare[first] >= 0) & (fare[first] == demand[second])
    separable = rows.total(1.0 * ~(constant | linear | revenue)) == 0
    weights = position.weights(multipliers) * separable
    coefficient = weights[rows.row] * rows.coefficient
    return _Split(
        separable,
        weights,
        by_leaf=sum_by(first[linear] - 1, (coefficient * nodes[second])[linear], program.n_leaves),
        revenue=sum_by(fare[first[revenue]], coefficient[revenue], market.n_pairs),
    )


def _curves(state: State, position: Position, split: _Split, by_fare: Floats) -> FareCurves:
    player, market, response = position.player, state.game.market, state.outcome.response
    network, scale = market.network, market.evaluator.mode_scale
    option, by_output = network.options.index(player.name), split.by_leaf[player.output_leaves]
    worth, welfare = np.zeros(response.demand.shape), 0.0
    for place, index in player.outputs.totals:
        for directions in market.measure(index) if by_output[place] else ():
            if not directions:
                welfare += by_output[place]
            elif (per_trip := response.per_trip(*directions)) is not None:
                worth += by_output[place] * per_trip.numpy()
    for other, places, pairs in player.outputs.demands:
        worth[other] += sum_by(pairs, by_output[places], market.n_pairs)[network.pair]

    values = response.values.numpy()
    logits = (values - market.split(state.variables)[2].numpy()) / scale
    logits[option] = -np.inf
    # A pair that only the platform serves has a rival so poor that nobody takes it.
    inclusive = logsumexp(np.maximum(logits, -1e100), axis=0)
    rivals = (np.exp(logits - inclusive) * worth).sum(0)
    own = market.own[player.name]
    lower, upper = state.game.lower[own], state.game.upper[own]
    return FareCurves(
        scale=scale,
        pair=network.pair,
        trips=network.trips,
        break_even=np.clip(
            values[option] - scale * inclusive,
            lower[network.pair] - 750 * scale,
            upper[network.pair] + 750 * scale,
        ),
        margin=worth[option] - rivals,
        revenue=split.revenue,
        linear=by_fare,
        welfare=welfare,
        lower=lower,
        upper=upper,
    )


def bound_platform(state: State, position: Position, multipliers: Floats, allowed: float) -> Bound:
    game, player = state.game, position.player
    split = _split(state, position, multipliers)
    if not split.separable[0]:
        return Bound(None, "its objective is not a sum over pairs")
    by_variable = np.zeros(len(player.own))
    leaves, places = player.own_leaves
    by_variable[places] = split.by_leaf[leaves]
    fares, extras = player.own[: player.n_market], player.own[player.n_market :]

    curves = _curves(state, position, split, by_variable[: player.n_market])
    best, ceiling, method = curves.maximise(0.1 * allowed)
    gain = float((ceiling - curves.at(np.arange(len(fares)), state.variables[fares])).sum())
    slope = by_variable[player.n_market :]
    end = np.where(slope > 0, game.upper[extras], game.lower[extras])
    gain += float(slope @ np.where(slope == 0, 0.0, end - state.variables[extras]))
    rows, pressing = player.constraints, -split.weights[1:]
    side = np.where(pressing > 0, game.constraints.upper[rows], game.constraints.lower[rows])
    gain += float(pressing @ np.where(pressing == 0, 0.0, side - position.constraints))

    candidate = state.variables.copy()
    candidate[fares] = best
    if not np.isfinite(gain):
        return Bound(None, "its Lagrangian is unbounded in an extra variable", candidate)
    what = "Lagrangian" if pressing.any() else "objective"
    return Bound(max(gain, 0.0), f"the global maximum of its {what}, {method}", candidate)
