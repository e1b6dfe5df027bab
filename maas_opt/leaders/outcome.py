"""A market's outputs at one value of its variables, with their exact derivatives."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import coo_array
from torch import Tensor

from maas_opt.arrays import Floats, Ints, sum_by
from maas_opt.leaders.market import SHARED, TRAFFIC, Market, Outputs
from maas_opt.travellers.evaluator import Direction
from maas_opt.travellers.response import Response


class Outcome:
    """A method that takes `along` gives the derivative of its result along that direction."""

    def __init__(self, market: Market, variables: Floats) -> None:
        self.market, self.variables = market, variables[: market.n_variables].copy()
        times, charges, fares = market.split(variables)
        self.response = Response(market.evaluator, market.evaluator.routes(times, charges), fares)
        self._slopes: dict[tuple[str, int], Floats] = {}

    @contextmanager
    def moving(self, change: Floats) -> Iterator[Direction]:
        """The direction of a change of the variables, for as long as it is needed."""
        direction = self.market.direction(change)
        yield direction
        self.response.forget(direction)

    @cached_property
    def flows(self) -> Floats:
        """By resource."""
        return self.response.flows().numpy()

    def by_pair(self, by_option_and_row: Tensor | None, option: int) -> Floats:
        market = self.market
        if by_option_and_row is None:
            return np.zeros(market.n_pairs)
        return sum_by(market.network.pair, by_option_and_row[option].numpy(), market.n_pairs)

    def total(self, index: int, *along: Direction) -> float:
        """One output that is not a platform's demand."""
        total = 0.0
        for directions in self.market.measure(index):
            if directions or along:
                total += self.response.welfare_derivative(*directions, *along)
            else:
                total += float(self.response.welfare.sum())
        return total

    def values(self, outputs: Outputs, *along: Direction) -> Floats:
        market, values = self.market, np.zeros(len(outputs.indices))
        roads = market.output[SHARED, "road_flow"]
        for place, index in outputs.totals:
            if not roads.start <= index < roads.stop:
                values[place] = self.total(index, *along)
        if len(outputs.roads):
            flows = self.response.flows(*along).numpy() if along else self.flows
            links = market.road_of_link
            by_road = sum_by(links, flows[: len(links)], len(market.roads))
            values[outputs.roads] = by_road[outputs.indices[outputs.roads] - roads.start]
        for option, places, pairs in outputs.demands:
            values[places] = self.by_pair(self.response.demand_derivative(*along), option)[pairs]
        return values

    def _own_derivative(self, leader: str, *directions: Direction) -> Floats:
        """The gradient, in a leader's variables, of welfare's derivative along `directions`."""
        market, response = self.market, self.response
        if leader in market.platforms:
            option = market.network.options.index(leader)
            return -self.by_pair(response.demand_derivative(*directions), option)
        return np.array([-response.welfare_derivative(*directions, market.lever[leader])])

    def slope(self, leader: str, index: int, *along: Direction) -> Floats:
        """The gradient of `total(index)` in a leader's variables."""
        if not along and (leader, index) in self._slopes:
            return self._slopes[leader, index]
        own = self.market.own[leader]
        slope = np.zeros(own.stop - own.start)
        for directions in self.market.measure(index):
            slope += self._own_derivative(leader, *directions, *along)
        if not along:
            self._slopes[leader, index] = slope
        return slope

    def terms(
        self, leader: str, outputs: Outputs, weights: Floats, *along: Direction
    ) -> Iterator[Floats]:
        """The terms of the gradient of weights · outputs in a leader's variables."""
        for place, index in outputs.totals:
            if weights[place] != 0:
                yield weights[place] * self.slope(leader, index, *along)
        market = self.market
        for option, places, pairs in outputs.demands:
            by_pair = torch.from_numpy(sum_by(pairs, weights[places], market.n_pairs))
            shift = torch.zeros_like(self.response.demand)
            shift[option] = by_pair.take(market.pair_of_row)
            weighted = Direction((None,) * len(market.evaluator.groups), shift)
            yield self._own_derivative(leader, weighted, *along)
            self.response.forget(weighted)

    def gradient(self, leader: str, outputs: Outputs, weights: Floats, *along: Direction) -> Floats:
        own = self.market.own[leader]
        return sum(self.terms(leader, outputs, weights, *along), np.zeros(own.stop - own.start))

    def curvature(self, leader: str, outputs: Outputs, weights: Floats) -> Floats:
        """The Hessian of weights · outputs, which is diagonal: a fare moves one pair alone."""
        return -self.gradient(leader, outputs, weights, self.market.lever[leader])

    def jacobian(self, leader: str, outputs: Outputs) -> coo_array:
        """[outputs, the leader's variables], with a pattern that never changes."""
        market = self.market
        size = market.own[leader].stop - market.own[leader].start
        none = np.zeros(0, dtype=np.int64)
        parts = [(np.zeros(0), none, none)]
        for place, index in outputs.totals:
            parts.append((self.slope(leader, index), np.full(size, place), np.arange(size)))
        for option, places, pairs in outputs.demands:
            slope = -self.by_pair(self.response.demand_derivative(market.lever[leader]), option)
            parts.append((slope[pairs], places, pairs * (leader in market.platforms)))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return coo_array((values, (rows, columns)), shape=(len(outputs.indices), size))

    def potential(self, floor: float = 0.0) -> float:
        """The traffic operator's objective, Σ ∫ z + Σ trips × V / value of time."""
        network = self.market.network
        area = network.supply.integral(self.variables[self.market.own[TRAFFIC]], floor)[0]
        return float(area.sum() + (self.response.welfare.numpy() / network.value_of_time).sum())

    def flow_jacobian(self, resources: Ints) -> Floats:
        """The derivative of some resources' flows in their own times."""
        return self.response.flow_jacobian(torch.from_numpy(resources)).numpy()
