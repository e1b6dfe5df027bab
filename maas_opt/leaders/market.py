"""Which variables the leaders set, and which outputs the travellers give back."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from maas_opt.arrays import Floats, Ints
from maas_opt.case import Case
from maas_opt.network import RIDE, build_network
from maas_opt.travellers import Perturbation
from maas_opt.travellers.divergence import require_finite_values
from maas_opt.travellers.evaluator import Direction, Evaluator

TRAFFIC, SHARED = "traffic", "shared"
DIRECT = 1  # the option in which operators set prices
LONGEST_DELAY = 1e6  # the safeguard on times, in minutes above free flow

# A total over all trips: a sum of derivatives of welfare, each along no direction or one.
Measure = tuple[tuple[Direction, ...], ...]


@dataclass(frozen=True, eq=False)
class Outputs:
    """A selection of a market's outputs, sorted by how they are computed.

    A *place* is a position in the selection, and an *index* one among all outputs.
    """

    indices: Ints
    totals: list[tuple[int, int]]  # place and index of all but the platforms' demands
    roads: Ints  # the places of those that are road flows
    demands: list[tuple[int, Ints, Ints]]  # for a platform: its option, places and pairs


class Market:
    """Lays out the vector of variables and the vector of outputs.

    The variables are the paper's y = (t, p̃, p): times, then prices, then each platform's fares.
    `own[leader]` is a leader's slice of them. `output[leader, name]` is a slice of the outputs.
    """

    def __init__(self, case: Case, perturbation: Perturbation | None = None) -> None:
        self.case, self.perturbation = case, perturbation
        self.network = network = build_network(case)
        self.evaluator = Evaluator(network, perturbation)
        self.operators, self.platforms = network.operators, network.platforms
        self.total_trips = float(network.trips.sum())
        self.least_flow = 1e-6 * self.total_trips  # keeps an empty resource's step finite
        self.pair_trips: Floats = network.pairs["trips"].to_numpy()
        self.n_pairs = len(network.pairs)
        scale = min(self.evaluator.mode_scale, *(group.scale for group in self.evaluator.groups))
        # The least time that changes a flow by a factor of e.
        self.time_unit = scale / float(np.average(network.value_of_time, weights=network.trips))
        self.pair_of_row = torch.as_tensor(network.pair)

        counts = {TRAFFIC: len(network.resources)} | dict.fromkeys(self.operators, 1)
        counts |= dict.fromkeys(self.platforms, self.n_pairs)
        ends = np.cumsum(list(counts.values())).tolist()
        self.own = {n: slice(end - counts[n], end) for n, end in zip(counts, ends, strict=True)}
        self.n_variables: int = ends[-1]

        self.output: dict[tuple[str, str], slice] = {}
        self.n_outputs = 0
        self._measures: dict[int, Measure] = {}
        # Raising a leader's variables by one lowers utility by what its lever counts.
        self.lever: dict[str, Direction] = {}
        self.price_unit: dict[str, float] = {}
        self._lay_out_outputs()
        self.require_finite_values(self.bounds()[0])

    def __copy__(self) -> Market:
        twin = object.__new__(Market)
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> Market:
        """A market never changes, so the clones of a model share it."""
        return self

    def __reduce__(self) -> tuple[type[Market], tuple[Case, Perturbation | None]]:
        return Market, (self.case, self.perturbation)

    def _lay_out_outputs(self) -> None:
        network, counting = self.network, self.evaluator.counting
        layers = dict(enumerate(network.layers))

        def reserve(leader: str, name: str, count: int) -> int:
            self.output[leader, name] = slice(self.n_outputs, self.n_outputs + count)
            self.n_outputs += count
            return self.n_outputs - count

        def total(leader: str, name: str, *directions: Direction) -> None:
            self._measures[reserve(leader, name, 1)] = tuple((d,) for d in directions)

        bills = {}
        for platform, operator in self.case.wholesale:
            option = network.options.index(platform)
            bills[platform, operator] = counting(
                {option: network.wholesale(layers[option], operator)}
            )
        for number, name in enumerate(self.operators):
            units = network.units(layers[DIRECT], name)
            self.lever[name] = counting({DIRECT: units})
            # The price that adds ν to the cost of a trip of three typical links.
            typical = units[units > 0].mean() if units.any() else 1.0
            self.price_unit[name] = self.evaluator.mode_scale / (3 * typical)
            boards = {
                option: 1.0 * ((layer.kind != RIDE) & (layer.operator == number))
                for option, layer in layers.items()
            }
            total(name, "sales", self.lever[name])
            total(name, "boardings", counting({k: b for k, b in boards.items() if b.any()}))
            total(name, "wholesale_income", *(d for key, d in bills.items() if key[1] == name))

        first = reserve(SHARED, "trips", len(network.options))
        for option, name in enumerate(network.options):
            one = torch.zeros(len(network.options), len(network.trips), dtype=torch.float64)
            one[option] = 1.0
            trips = Direction(counting({}).actions, one)
            self._measures[first + option] = ((trips,),)
            if name in self.platforms:
                self.lever[name] = trips
        total(SHARED, "vehicle_distance", self._on_roads(self.case.links["length"].to_numpy()))
        self._measures[reserve(SHARED, "traveller_welfare", 1)] = ((),)
        reserve(SHARED, "road_flow", len(self.roads))
        for name in self.platforms:
            total(name, "wholesale_cost", *(d for key, d in bills.items() if key[0] == name))
            reserve(name, "demand", self.n_pairs)

    @cached_property
    def roads(self) -> list[tuple[str, str]]:
        """The ends of the road links, once for links that are parallel."""
        return list(dict.fromkeys(zip(self.case.links["from"], self.case.links["to"], strict=True)))

    @cached_property
    def road_of_link(self) -> Ints:
        return np.array(self.case.links.groupby(["from", "to"], sort=False).ngroup())

    def _on_roads(self, by_link: Floats) -> Direction:
        by_resource = np.zeros(len(self.network.resources))
        by_resource[: len(by_link)] = by_link
        amounts = {k: by_resource[layer.resource] for k, layer in enumerate(self.network.layers)}
        return self.evaluator.counting(amounts)

    def measure(self, index: int) -> Measure:
        """The measure behind any output but a platform's demand."""
        if index not in self._measures:
            road = index - self.output[SHARED, "road_flow"].start
            self._measures[index] = ((self._on_roads(1.0 * (self.road_of_link == road)),),)
        return self._measures[index]

    def within(self, indices: Ints, leader: str, name: str) -> tuple[Ints, Ints]:
        """The places in `indices` that belong to one named output, and their offsets in it."""
        span = self.output[leader, name]
        places = np.flatnonzero((indices >= span.start) & (indices < span.stop))
        return places, indices[places] - span.start

    def select(self, indices: Ints) -> Outputs:
        demands = []
        is_total = np.ones(len(indices), dtype=bool)
        for name in self.platforms:
            places, pairs = self.within(indices, name, "demand")
            is_total[places] = False
            if len(places):
                demands.append((self.network.options.index(name), places, pairs))
        totals = [(int(place), int(indices[place])) for place in np.flatnonzero(is_total)]
        return Outputs(indices, totals, self.within(indices, SHARED, "road_flow")[0], demands)

    def outputs_of(self, leader: str) -> Ints:
        spans = [span for (owner, _), span in self.output.items() if owner == leader]
        return np.concatenate([np.arange(span.start, span.stop) for span in spans])

    def bounds(self) -> tuple[Floats, Floats]:
        """The box that the case gives the variables."""
        supply, settings = self.network.supply, self.case.settings
        lower, upper = np.zeros(self.n_variables), np.zeros(self.n_variables)
        lower[self.own[TRAFFIC]] = supply.free
        upper[self.own[TRAFFIC]] = supply.free + np.where(supply.constant, 0.0, LONGEST_DELAY)
        for name, operator in settings.operators.items():
            upper[self.own[name]] = operator.max_price
        for name, platform in settings.platforms.items():
            upper[self.own[name]] = platform.max_price
        return lower, upper

    def default_start(self) -> Floats:
        """Free-flow times, prices that add about ν to a short trip, and fares of 5 ν."""
        start, upper = self.bounds()
        for name in (*self.operators, *self.platforms):
            guess = self.price_unit.get(name, 5 * self.evaluator.mode_scale)
            start[self.own[name]] = np.minimum(guess, upper[self.own[name]] / 2)
        return start

    def split(self, variables: Floats) -> tuple[Tensor, dict[int, Tensor], Tensor]:
        """Times by resource, operators' charges by action, and fares as [options, rows]."""
        network = self.network
        values = torch.tensor(variables[: self.n_variables])
        charges = torch.zeros(len(network.layers[DIRECT].tail), dtype=torch.float64)
        for name, units in self._units.items():
            charges.add_(units, alpha=variables[self.own[name].start])
        fares = values.new_zeros(len(network.options), len(network.trips))
        for name in self.platforms:
            fares[network.options.index(name)] = values[self.own[name]].take(self.pair_of_row)
        return values[self.own[TRAFFIC]], {DIRECT: charges}, fares

    @cached_property
    def _units(self) -> dict[str, Tensor]:
        layer = self.network.layers[DIRECT]
        return {name: torch.tensor(self.network.units(layer, name)) for name in self.operators}

    def direction(self, change: Floats) -> Direction:
        """What a change of the variables does to the travellers' utilities."""
        times, charges, fares = self.split(change)
        return Direction(self.evaluator.costing(times, charges), fares.neg_())

    def require_finite_values(self, least: Floats) -> None:
        require_finite_values(self.evaluator, *self.split(least)[:2])
