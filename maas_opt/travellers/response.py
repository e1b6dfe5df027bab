"""The travellers' choice between options, and the derivatives of their whole response."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from maas_opt.travellers.evaluator import Direction, Evaluator
from maas_opt.travellers.routes import Loading, Memo, Routes

# A share is kept above 1e-200, so that a leader who has priced itself out of the market still
# sees which way its profit slopes.
_LEAST_LOG_SHARE = -460.0


class Response:
    """Everything follows from welfare, W = Σ trips × ν log Σ exp(value / ν).

    Its gradient is demand at the origins and flow on the actions, so the totals that leaders
    care for are its first derivatives, and their slopes and curvatures its second and third.
    `fares`, `values`, `shares` and `demand` are [options, rows].
    """

    def __init__(self, evaluator: Evaluator, routes: list[Routes], fares: Tensor) -> None:
        self._evaluator, self.routes = evaluator, routes
        self._scale = evaluator.mode_scale
        self.values = torch.full_like(fares, -(evaluator.stay_cost or 0.0))
        for group, solved in zip(evaluator.groups, routes, strict=True):
            self.values[group.option, group.rows] = solved.values
        logits = (self.values - fares) / self._scale
        inclusive = torch.logsumexp(logits, 0)
        self.shares = (logits - inclusive).clamp_(min=_LEAST_LOG_SHARE).exp_() * logits.isfinite()
        self.demand = self.shares * evaluator.trips
        self.welfare = self._scale * inclusive * evaluator.trips  # [rows]
        self._per_trip: Memo[Direction, Tensor | None] = Memo()
        self._demand: Memo[Direction, Tensor | None] = Memo()

    def per_trip(self, *directions: Direction) -> Tensor | None:
        """The mixed derivative of each option's value, or None where that is 0 throughout."""
        return self._per_trip.get(directions, self._value_derivative)

    def _value_derivative(self, *directions: Direction) -> Tensor | None:
        found = None
        for n, (group, routes) in enumerate(zip(self._evaluator.groups, self.routes, strict=True)):
            parts = [part for d in directions if (part := d.actions[n]) is not None]
            if len(parts) == len(directions):
                found = torch.zeros_like(self.values) if found is None else found
                found[group.option, group.rows] = routes.derivative(*parts)
        shift = directions[0].options if len(directions) == 1 else None
        if shift is None:
            return found
        return shift if found is None else found.add_(shift)

    def _centred(self, by_option: Tensor) -> Tensor:
        return (by_option - (self.shares * by_option).sum(0)).div_(self._scale)

    def demand_derivative(self, *directions: Direction) -> Tensor | None:
        """The mixed derivative of `demand`, along up to two directions."""
        return self._demand.get(directions, self._demand_derivative) if directions else self.demand

    def _demand_derivative(self, *directions: Direction) -> Tensor | None:
        change = self.per_trip(*directions)
        if len(directions) == 2:
            first, second = (self.per_trip(direction) for direction in directions)
            if first is not None and second is not None:
                product = self._centred(first).mul_(self._centred(second)).mul_(self._scale)
                change = product if change is None else product.add_(change)
        return None if change is None else self._centred(change).mul_(self.demand)

    def welfare_derivative(self, last: Direction, *others: Direction) -> float:
        """The mixed derivative of W, by Leibniz's rule on Σ demand × per_trip(last)."""
        total = 0.0
        for split in range(1 << len(others)):
            on_value = [d for n, d in enumerate(others) if split >> n & 1]
            if (value := self.per_trip(last, *on_value)) is not None:
                on_demand = [d for n, d in enumerate(others) if not split >> n & 1]
                if (demand := self.demand_derivative(*on_demand)) is not None:
                    total += float(torch.dot(value.view(-1), demand.view(-1)))
        return total

    @cached_property
    def loadings(self) -> list[Loading]:
        """One for each group."""
        return [
            routes.load(self.demand[group.option, group.rows])
            for group, routes in zip(self._evaluator.groups, self.routes, strict=True)
        ]

    def flows(self, direction: Direction | None = None) -> Tensor:
        """The flow on each resource, or its derivative along `direction`."""
        groups = self._evaluator.groups
        total = self.demand.new_zeros(len(self._evaluator.network.resources))
        demand = self.demand if direction is None else self.demand_derivative(direction)
        if demand is None:
            return total
        for n, (group, loading) in enumerate(zip(groups, self.loadings, strict=True)):
            flows = loading.flows
            if direction is not None:
                flows = loading.change(demand[group.option, group.rows], direction.actions[n])
            total.index_add_(0, group.resource, flows)
        return total

    def flow_jacobian(self, resources: Tensor) -> Tensor:
        """The derivative of some resources' flows in their own times: dense, and symmetric."""
        evaluator, count = self._evaluator, len(resources)
        slot = torch.full((len(evaluator.network.resources),), -1)
        slot[resources] = torch.arange(count)
        total = self.demand.new_zeros(count, count)
        mean_use = self.demand.new_zeros(len(evaluator.trips), count)
        for group, loading in zip(evaluator.groups, self.loadings, strict=True):
            actions = torch.nonzero(slot[group.resource] >= 0)[:, 0]
            if len(actions):
                use, by_route = loading.sensitivity(actions, slot[group.resource[actions]], count)
                by_option = use.T @ (self.demand[group.option, group.rows, None] * use)
                total += group.value_of_time * (by_route + by_option / self._scale)
                mean_use[group.rows] += self.shares[group.option, group.rows, None] * use
        weights = evaluator.trips * torch.as_tensor(evaluator.network.value_of_time) / self._scale
        return mean_use.T @ (weights[:, None] * mean_use) - total

    def forget(self, direction: Direction) -> None:
        """Release what was kept for a direction that will not come again."""
        self._per_trip.forget(direction)
        self._demand.forget(direction)
        for routes, part in zip(self.routes, direction.actions, strict=True):
            if part is not None:
                routes.forget(part)
