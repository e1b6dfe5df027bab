"""Run Ipopt on a programme. This is the one module that imports cyipopt."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cyipopt
import numpy as np

from maas_opt.arrays import Floats, Mask
from maas_opt.errors import InputError
from maas_opt.ipopt.block import Programme
from maas_opt.ipopt.callbacks import Callbacks

Options = Mapping[str, str | int | float]

_DEFAULTS: Options = {
    "sb": "yes",
    "print_level": 0,
    "option_file_name": "",  # so that a stray ipopt.opt changes nothing
    "bound_relax_factor": 0.0,  # or Ipopt evaluates outside the box
    "check_derivatives_for_naninf": "yes",  # MUMPS crashes on them
    "mumps_pivot_order": 6,  # QAMD, which expects dense rows, such as a sum over all fares
    "max_iter": 500,
}
_WARM: Options = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-11,
    **dict.fromkeys(
        (
            f"warm_start_{name}"
            for name in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
        ),
        1e-11,
    ),
    "warm_start_mult_bound_push": 1e-14,
}


@dataclass(frozen=True, eq=False)
class Result:
    """Multipliers are for minimising: positive where an upper side presses."""

    status: int
    message: str  # Ipopt's own
    iterations: int
    evaluations: int
    variables: Floats
    objective: float
    multipliers: Floats  # of the conditions
    lower_multipliers: Floats  # of the variables' bounds, both non-negative
    upper_multipliers: Floats

    @property
    def success(self) -> bool:
        """Ipopt's tests passed. That is no proof: they also pass at saddles and on plateaus."""
        return self.status in (0, 1)


@dataclass(frozen=True, eq=False)
class Request:
    """One solve of a programme. Every array follows its variables, or its conditions."""

    start: Floats
    lower: Floats
    upper: Floats
    multipliers: Floats | None = None
    priced: Mask | None = None  # conditions charged at their multipliers instead of enforced
    warm: bool = False  # the start and its multipliers are nearly optimal
    tick: Callable[[], None] | None = None  # called at every iteration, and may raise


def solve_programme(programme: Programme, request: Request, options: Options) -> Result:
    conditions, program = programme.conditions, programme.program
    lower = np.where(programme.held, request.start, request.lower)
    upper = np.where(programme.held, request.start, request.upper)
    given = np.zeros(len(conditions)) if request.multipliers is None else request.multipliers
    priced = np.zeros(len(conditions), dtype=bool) if request.priced is None else request.priced
    n_lifted = program.rows.size - 1 - len(conditions)
    weights = np.concatenate([[-programme.sense], given * priced, np.zeros(n_lifted)])
    limits = np.reshape([(c.lower, c.upper) for c in conditions], (-1, 2))

    # A condition that no free variable moves would make the Jacobian singular. It is left out
    # if it holds, and otherwise kept for Ipopt to report.
    x = np.clip(request.start, lower, upper)
    span = slice(1, 1 + len(conditions))
    moves = program.depends((lower < upper)[: program.n_leaves])[program.rows.span][span]
    now = program.at(x[: program.n_leaves]).values[span]
    holds = np.isclose(now, np.clip(now, *limits.T), rtol=1e-7, atol=1e-9)
    kept = np.flatnonzero(~priced & (moves | ~holds))
    rows = np.append(1 + kept, np.arange(span.stop, program.rows.size))
    functions = Callbacks(programme, weights, rows)
    sides = np.zeros((functions.n_constraints, 2))
    sides[: len(kept)] = limits[kept]

    defining, defined = functions.defined
    for _ in range(1 + min(n_lifted, len(program.stages))):
        x[defined] = np.clip(
            x[defined] + functions.constraints(x)[defining], lower[defined], upper[defined]
        )
    functions.fix_patterns(x)

    guarded = _Guarded(functions, request.tick)
    problem = cyipopt.Problem(len(x), len(sides), guarded, lower, upper, *sides.T.copy())
    warm = _warm_start(functions, x, given[kept], request) if request.warm else {}
    settings = {**_DEFAULTS, **(_WARM if warm else {}), "nlp_scaling_method": "user-scaling"}
    for name, value in {**settings, **options}.items():
        _set_option(problem, name, value)
    problem.set_problem_scaling(*_scaling(functions, x, lower < upper))
    with guarded.interrupts():
        x, info = problem.solve(x, **warm)
    problem.close()
    if guarded.error is not None:
        raise guarded.error

    multipliers = given * priced
    multipliers[kept] = info["mult_g"][: len(kept)]
    return Result(
        status=int(info["status"]),
        message=info["status_msg"].decode(),
        iterations=guarded.iterations,
        evaluations=functions.evaluations,
        variables=x,
        objective=float(functions.trace(x).values[0]),
        multipliers=multipliers,
        lower_multipliers=info["mult_x_L"],
        upper_multipliers=info["mult_x_U"],
    )


def _set_option(problem: Any, name: str, value: str | int | float) -> None:
    """Ipopt's option types are strict, so a whole number is also tried as a real one."""
    for typed in (value, float(value)) if isinstance(value, int) else (value,):
        try:
            problem.add_option(name, typed)
        except TypeError:
            continue
        return
    raise InputError(f"Ipopt does not accept the option {name} = {value!r}")


def _scaling(functions: Callbacks, x: Floats, free: Mask) -> tuple[float, Floats, Floats]:
    """Ipopt's own scaling only ever shrinks, so it stops at once on an objective of size 1e-9."""
    typical = np.maximum(np.abs(x), 1.0)
    defined = functions.defined[1]
    variables = np.ones(len(x))
    variables[defined] = 1 / typical[defined]
    rows = np.ones(functions.n_constraints)
    if len(rows):
        widest = abs(functions.jacobian_matrix(x) * (typical * free)).max(axis=1).toarray().ravel()
        np.divide(1.0, widest, out=rows, where=np.isfinite(widest) & (widest > 0))
    size = functions.objective_size(x, typical * free)
    decisions = max(int(free.sum()) - len(defined), 1)
    return (10 * decisions / size if 0 < size < np.inf else 1.0), variables, rows


def _warm_start(
    functions: Callbacks, x: Floats, known: Floats, request: Request
) -> dict[str, Floats]:
    """Ipopt needs every multiplier. Stationarity gives the others from the conditions' own."""
    multipliers = np.append(known, np.zeros(functions.n_constraints - len(known)))
    gradient, transposed = functions.gradient(x), functions.jacobian_matrix(x).T
    defining, defined = functions.defined
    for _ in range(1 + len(functions.programme.program.stages)):
        multipliers[defining] += (gradient + transposed @ multipliers)[defined]
    rest = gradient + transposed @ multipliers
    return {
        "lagrange": multipliers,
        "zl": np.maximum(rest, 0.0) * (x <= request.lower + 1e-7),
        "zu": np.maximum(-rest, 0.0) * (x >= request.upper - 1e-7),
    }


class _Guarded:
    """Keeps what a callback raises, since cyipopt swallows it in `hessian`, Ctrl-C included."""

    def __init__(self, functions: Callbacks, tick: Callable[[], None] | None) -> None:
        self.error: BaseException | None = None
        self.iterations = 0
        self._tick = tick
        self.jacobianstructure = functions.jacobianstructure
        self.hessianstructure = functions.hessianstructure
        for name, size in (
            ("objective", ()),
            ("gradient", functions.size),
            ("constraints", functions.n_constraints),
            ("jacobian", len(functions.jacobianstructure()[0])),
            ("hessian", len(functions.hessianstructure()[0])),
        ):
            setattr(self, name, self._guard(getattr(functions, name), np.zeros(size)))

    def _guard(self, function: Callable[..., Any], stand_in: Floats) -> Callable[..., Any]:
        def guarded(*arguments: Any) -> Any:
            if self.error is None:
                try:
                    with np.errstate(all="ignore"):
                        return function(*arguments)
                except BaseException as error:
                    self.error = error
            return stand_in

        return guarded

    def intermediate(self, mode: int, iteration: int, *figures: float) -> bool:
        self.iterations = iteration
        if self._tick is not None:
            self._guard(self._tick, np.zeros(0))()
        return self.error is None

    @contextmanager
    def interrupts(self) -> Iterator[None]:
        """A Ctrl-C during Ipopt's own work would surface on entry to a callback, unguarded."""
        ours = threading.current_thread() is threading.main_thread()
        if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "error", KeyboardInterrupt()))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
