"""Anderson acceleration: extrapolate from recent points to where their moves would cancel."""

from __future__ import annotations

import numpy as np

from maas_opt.arrays import Floats
from maas_opt.equilibrium.state import State


class Anderson:
    def __init__(self, memory: int, size: int) -> None:
        self._points, self._moves = np.empty((2, memory, size))
        self._last: tuple[Floats, Floats] | None = None
        self._count = 0

    def __len__(self) -> int:
        return min(self._count, len(self._points))

    def clear(self) -> None:
        self._last, self._count = None, 0

    def add(self, state: State) -> None:
        if self._last is not None and self._last[0] is not state.point and len(self._points):
            slot = self._count % len(self._points)
            self._points[slot] = state.point - self._last[0]
            self._moves[slot] = state.move - self._last[1]
            self._count += 1
        self._last = state.point, state.move

    def extrapolate(self, state: State, size: float | Floats, weights: Floats) -> Floats:
        """The combination of recent points with the least move, plus `size` times that move."""
        points, moves = self._points[: len(self)], self._moves[: len(self)]
        weighted = moves * weights
        gram = weighted @ weighted.T
        norms = np.sqrt(gram.diagonal()) + 1e-150
        gram = gram / norms / norms[:, None] + 1e-10 * np.eye(len(gram))
        mix = np.linalg.solve(gram, weighted @ (state.move * weights) / norms) / norms
        return state.point - mix @ points + size * (state.move - mix @ moves)
