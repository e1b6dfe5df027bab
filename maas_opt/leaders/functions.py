"""The smooth functions of one argument that users' expressions may contain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from maas_opt.arrays import Floats

Map = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Function:
    value: Map
    slope: Map
    curvature: Map
    monotone_about_zero: bool = True  # on each side of 0, wherever it is finite

    def enclose(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """An interval that holds every value on [low, high]."""
        unknown = np.full(len(low), np.inf)
        if not self.monotone_about_zero:
            return -unknown, unknown
        at = np.stack([self.value(point) for point in (low, np.clip(0.0, low, high), high)])
        pole = ~np.isfinite(at[1]) & (low <= 0) & (high >= 0) & (low < 0)
        bad = pole | np.isnan(at).any(0)
        return np.where(bad, -unknown, at.min(0)), np.where(bad, unknown, at.max(0))


@cache
def power(p: float) -> Function:
    if p == 1:
        return Function(lambda x: x, np.ones_like, np.zeros_like)
    return Function(
        lambda x: x**p, lambda x: p * x ** (p - 1), lambda x: p * (p - 1) * x ** (p - 2)
    )


_LN10 = np.log(10)
FUNCTIONS = {
    "sqrt": power(0.5),
    "exp": Function(np.exp, np.exp, np.exp),
    "log": Function(np.log, lambda x: 1 / x, lambda x: -1 / x**2),
    "log10": Function(np.log10, lambda x: 1 / (x * _LN10), lambda x: -1 / (x**2 * _LN10)),
    "sin": Function(np.sin, np.cos, lambda x: -np.sin(x), False),
    "cos": Function(np.cos, lambda x: -np.sin(x), lambda x: -np.cos(x), False),
    "tan": Function(
        np.tan, lambda x: np.cos(x) ** -2, lambda x: 2 * np.tan(x) / np.cos(x) ** 2, False
    ),
    "sinh": Function(np.sinh, np.cosh, np.sinh),
    "cosh": Function(np.cosh, np.sinh, np.cosh),
    "tanh": Function(
        np.tanh, lambda x: np.cosh(x) ** -2, lambda x: -2 * np.tanh(x) / np.cosh(x) ** 2
    ),
    "asin": Function(np.arcsin, lambda x: (1 - x**2) ** -0.5, lambda x: x * (1 - x**2) ** -1.5),
    "acos": Function(np.arccos, lambda x: -((1 - x**2) ** -0.5), lambda x: -x * (1 - x**2) ** -1.5),
    "atan": Function(np.arctan, lambda x: 1 / (1 + x**2), lambda x: -2 * x / (1 + x**2) ** 2),
    "asinh": Function(np.arcsinh, lambda x: (x**2 + 1) ** -0.5, lambda x: -x * (x**2 + 1) ** -1.5),
    "acosh": Function(np.arccosh, lambda x: (x**2 - 1) ** -0.5, lambda x: -x * (x**2 - 1) ** -1.5),
    "atanh": Function(np.arctanh, lambda x: 1 / (1 - x**2), lambda x: 2 * x / (1 - x**2) ** 2),
}
