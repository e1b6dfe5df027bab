"""A programme's functions and derivatives, in the form that Ipopt asks for."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array, tril

from maas_opt.arrays import Floats, Ints, sum_by
from maas_opt.ipopt.block import Box, Programme
from maas_opt.leaders.program import Trace

Entries = tuple[Ints, Ints, Floats]


class Callbacks:
    """Minimises `weights` · rows of the program.

    The constraints are the program's `rows`, then for each grey box its equalities and
    f(inputs) − outputs = 0.
    """

    def __init__(self, programme: Programme, weights: Floats, rows: Ints) -> None:
        self.programme, self._weights, self.rows = programme, weights, rows
        self.size = len(programme.variables)
        counts = [b.model.n_equality_constraints() + len(b.outputs) for b in programme.boxes]
        self._starts = np.cumsum([len(rows), *counts])
        self.n_constraints = int(self._starts[-1])
        self.evaluations = 0
        self._x: Floats | None = None
        self._inputs: list[Floats | None] = [None] * len(programme.boxes)

    @cached_property
    def defined(self) -> tuple[Ints, Ints]:
        """The constraints that define a variable, with coefficient −1, and those variables."""
        programme = self.programme
        lifted = [n for n, variable in enumerate(programme.variables) if variable is None]
        rows = [np.arange(len(self.rows) - len(lifted), len(self.rows))]
        for box, end in zip(programme.boxes, self._starts[1:], strict=True):
            rows.append(np.arange(end - len(box.outputs), end))
        columns = [np.array(lifted, dtype=np.int64), *(box.outputs for box in programme.boxes)]
        return np.concatenate(rows), np.concatenate(columns)

    def trace(self, x: Floats) -> Trace:
        if self._x is None or not np.array_equal(x, self._x):
            self._trace = self.programme.program.at(x[: self.programme.program.n_leaves])
            self._x = x.copy()
        return self._trace

    def _boxes(self, x: Floats) -> list[tuple[Box, int]]:
        for n, box in enumerate(self.programme.boxes):
            last, inputs = self._inputs[n], x[box.inputs]
            if last is None or not np.array_equal(inputs, last):
                box.model.set_input_values(inputs)
                self._inputs[n] = inputs
                self.evaluations += n == 0
        return list(zip(self.programme.boxes, self._starts.tolist(), strict=False))

    def objective(self, x: Floats) -> float:
        used = self._weights != 0
        return float(self._weights[used] @ self.trace(x).values[used])

    def gradient(self, x: Floats) -> Floats:
        gradient = self.trace(x).gradient(self._weights)
        return np.append(gradient, np.zeros(self.size - len(gradient)))

    def constraints(self, x: Floats) -> Floats:
        parts = [self.trace(x).values[self.rows]]
        for box, _ in self._boxes(x):
            if box.model.n_equality_constraints():
                parts.append(box.model.evaluate_equality_constraints())
            if len(box.outputs):
                parts.append(box.model.evaluate_outputs() - x[box.outputs])
        return np.concatenate(parts)

    def _jacobian(self, x: Floats, trace: Trace) -> Entries:
        own = trace.jacobian[self.rows].tocoo()
        parts = [(own.row, own.col, own.data)]
        for box, start in self._boxes(x):
            model, count = box.model, box.model.n_equality_constraints()
            if count:
                part = model.evaluate_jacobian_equality_constraints().tocoo()
                parts.append((start + part.row, box.inputs[part.col], part.data))
            if len(box.outputs):
                part, first = model.evaluate_jacobian_outputs().tocoo(), start + count
                parts.append((first + part.row, box.inputs[part.col], part.data))
                ones = np.ones(len(box.outputs))
                parts.append((first + np.arange(len(ones)), box.outputs, -ones))
        return _joined(parts)

    def _hessian(self, x: Floats, trace: Trace, weights: Floats, multipliers: Floats) -> Entries:
        own = tril(trace.hessian(weights), format="coo")
        parts = [(own.row, own.col, own.data)]
        for box, start in self._boxes(x):
            model, middle = box.model, start + box.model.n_equality_constraints()
            found = []
            if middle > start:
                model.set_equality_constraint_multipliers(multipliers[start:middle])
                found.append(model.evaluate_hessian_equality_constraints().tocoo())
            if len(box.outputs):
                model.set_output_constraint_multipliers(multipliers[middle:][: len(box.outputs)])
                found.append(model.evaluate_hessian_outputs().tocoo())
            for part in found:
                row, column = box.inputs[part.row], box.inputs[part.col]
                parts.append((np.maximum(row, column), np.minimum(row, column), part.data))
        return _joined(parts)

    def fix_patterns(self, x: Floats) -> None:
        """Ipopt needs patterns that never change, whatever happens to be 0 at one point."""
        structure = self.programme.program.structure
        every = np.ones(len(self._weights))
        self._jacobian_keys = np.unique(self._keys(self._jacobian(x, structure)))
        hessian = self._hessian(x, structure, every, np.zeros(self.n_constraints))
        self._hessian_keys = np.unique(self._keys(hessian))

    def _keys(self, entries: Entries) -> Ints:
        return entries[0] * self.size + entries[1]

    def _fill(self, pattern: Ints, entries: Entries) -> Floats:
        keys = self._keys(entries)
        places = np.searchsorted(pattern, keys)
        if len(keys) and (places.max() == len(pattern) or (pattern[places] != keys).any()):
            raise ValueError("a grey box changed the pattern of its derivatives during the solve")
        return sum_by(places, entries[2], len(pattern))

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return np.divmod(self._jacobian_keys, self.size)

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return np.divmod(self._hessian_keys, self.size)

    def jacobian(self, x: Floats) -> Floats:
        return self._fill(self._jacobian_keys, self._jacobian(x, self.trace(x)))

    def hessian(self, x: Floats, multipliers: Floats, factor: float) -> Floats:
        weights = factor * self._weights
        weights[self.rows] += multipliers[: len(self.rows)]
        return self._fill(self._hessian_keys, self._hessian(x, self.trace(x), weights, multipliers))

    def jacobian_matrix(self, x: Floats) -> csr_array:
        entries = (self.jacobian(x), self.jacobianstructure())
        return coo_array(entries, shape=(self.n_constraints, self.size)).tocsr()

    def objective_size(self, x: Floats, typical: Floats) -> float:
        """How much the objective changes when every variable moves by its typical size."""
        trace, typical = self.trace(x), typical[: self.programme.program.n_leaves]
        slope, bend = trace.gradient(self._weights), trace.hessian(self._weights).diagonal()
        return float(np.abs(slope) @ typical + np.abs(bend) @ typical**2)


def _joined(parts: list[Entries]) -> Entries:
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return rows.astype(np.int64), columns.astype(np.int64), values
