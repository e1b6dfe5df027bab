"""The bridge to Ipopt, on problems with known answers."""

import os
import signal

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import REFERENCE, quick
from pyomo.contrib.pynumero.asl import AmplInterface
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy.sparse import coo_matrix

import maas_opt
import maas_opt.ipopt


def ipopt(block, **options):
    return pyo.SolverFactory("maas-ipopt").solve(block, options=options)


def with_suffixes(m):
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


def hock_schittkowski_71(sign, size=1.0):
    m = with_suffixes(pyo.ConcreteModel())
    m.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    a, b, c, d = m.x.values()
    sense = pyo.minimize if sign > 0 else pyo.maximize
    m.objective = pyo.Objective(expr=sign * size * (a * d * (a + b + c) + c), sense=sense)
    m.product = pyo.Constraint(expr=a * b * c * d >= 25)
    m.sphere = pyo.Constraint(expr=a**2 + b**2 + c**2 + d**2 == 40)
    return m


@pytest.mark.parametrize("size", [1.0, 1e-9])
@pytest.mark.parametrize("sign", [1, -1], ids=["minimise", "maximise"])
def test_a_textbook_problem_with_its_multipliers(sign, size):
    m = hock_schittkowski_71(sign, size)
    assert pyo.check_optimal_termination(ipopt(m))
    assert [x.value for x in m.x.values()] == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083])
    duals = [m.dual[m.product], m.dual[m.sphere], m.ipopt_zL_out[m.x[0]]]
    assert np.array(duals) * sign / size == pytest.approx([0.552294, -0.161469, 1.087871], rel=1e-5)


class Product(ExternalGreyBoxModel):
    """output = a b, subject to a + 2 b = 4."""

    fault = None

    def input_names(self):
        return ["a", "b"]

    def output_names(self):
        return ["product"]

    def equality_constraint_names(self):
        return ["line"]

    def set_input_values(self, values):
        self.x = np.array(values)

    def set_output_constraint_multipliers(self, values):
        self.weight = values[0]

    def set_equality_constraint_multipliers(self, values):
        pass

    def evaluate_outputs(self):
        return np.array([self.x.prod()])

    def evaluate_equality_constraints(self):
        return np.array([self.x @ [1, 2] - 4])

    def evaluate_jacobian_outputs(self):
        return coo_matrix((self.x[::-1], ([0, 0], [0, 1])), shape=(1, 2))

    def evaluate_jacobian_equality_constraints(self):
        return coo_matrix([[1.0, 2.0]])

    def evaluate_hessian_equality_constraints(self):
        return coo_matrix((2, 2))

    def evaluate_hessian_outputs(self):
        if self.fault and self.weight:
            self.fault()
        return coo_matrix(([self.weight], ([1], [0])), shape=(2, 2))


def boxed():
    m = pyo.ConcreteModel()
    m.box = ExternalGreyBoxBlock(external_model=Product())
    m.objective = pyo.Objective(expr=m.box.outputs["product"], sense=pyo.maximize)
    return m


def test_a_grey_box_with_outputs_and_equalities():
    m = boxed()
    ipopt(m)
    assert [v.value for v in m.box.inputs.values()] == pytest.approx([2, 1])


@pytest.mark.parametrize(
    ("fault", "error"),
    [
        (lambda: 1 / 0, ZeroDivisionError),
        (lambda: os.kill(os.getpid(), signal.SIGINT), KeyboardInterrupt),
    ],
)
def test_an_error_or_ctrl_c_in_the_hessian_is_not_swallowed(fault, error, request):
    # A shell starts a background job with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    m = boxed()
    m.box.get_external_model().fault = fault
    with pytest.raises(error):
        ipopt(m)


def test_a_wide_sum_inside_a_function_keeps_the_hessian_sparse():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(20_000), initialize=0.0)
    total = pyo.quicksum(m.x.values())
    m.objective = pyo.Objective(expr=total**2 / len(m.x) + sum((x - 1) ** 2 for x in m.x.values()))
    ipopt(m)
    assert m.x[7].value == pytest.approx(0.5)


def test_a_stray_options_file_changes_nothing_and_a_bad_option_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 0\n")
    assert pyo.check_optimal_termination(ipopt(hock_schittkowski_71(1), tol=1))
    limited = ipopt(hock_schittkowski_71(1), max_iter=1)
    assert limited.solver.termination_condition == pyo.TerminationCondition.maxIterations
    with pytest.raises(maas_opt.InputError, match="no_such"):
        ipopt(hock_schittkowski_71(1), no_such=1)


def test_one_leader_alone_gives_its_best_response(small):
    entry = REFERENCE["small, with MaaS, operators held at the paper's prices"]
    mod, pt = small.leader["MoD"], small.leader["PT"]
    mod.price.fix(0.66)
    pt.price.fix(1.44)
    quick(small)
    pt.price.unfix()
    assert pyo.check_optimal_termination(ipopt(pt))
    best = entry["best_responses"]["PT"]
    assert pt.price.value == pytest.approx(best["price"], rel=1e-6)
    assert pyo.value(pt.profit) == pytest.approx(entry["profits"]["PT"] + best["gain"], rel=1e-6)
    with pytest.raises(maas_opt.InputError, match=r"maas_opt\.solve"):
        ipopt(small)


def test_a_leader_alone_heeds_shared_constraints_on_outputs_and_holds_its_rivals(small):
    before = quick(small)
    mod = small.leader["MoD"]
    small.shared.cars = pyo.Constraint(expr=small.shared.trips["driving"] <= 250)
    mod.follow = pyo.Constraint(expr=mod.price <= small.leader["PT"].price)
    ipopt(mod)
    assert small.shared.trips["driving"].value == pytest.approx(250)
    assert mod.price.value < before.prices["MoD"]
    assert small.leader["PT"].price.value == before.prices["PT"]


def test_the_traffic_block_alone_finds_the_equilibrium_times(small):
    solution, traffic = quick(small), small.leader["traffic"]
    for time in traffic.time.values():
        time.value = time.lb
    assert pyo.check_optimal_termination(ipopt(traffic))
    times = [time.value for time in traffic.time.values()]
    assert times == pytest.approx(list(solution.resources["time"]), abs=1e-5)


@pytest.mark.skipif(
    not AmplInterface.available(), reason="Pyomo's libpynumero_ASL is not installed"
)
class TestAgainstPyomosOwnRoute:
    def solve(self, model):
        results = pyo.SolverFactory("cyipopt").solve(model, options={"bound_relax_factor": 0.0})
        assert pyo.check_optimal_termination(results)

    @pytest.mark.parametrize("sign", [1, -1], ids=["minimise", "maximise"])
    def test_values_and_suffixes(self, sign):
        """Only with a grey box in the model does that route give suffixes Pyomo's usual signs."""

        def found(solve):
            m = hock_schittkowski_71(sign)
            m.box = ExternalGreyBoxBlock(external_model=Product())
            m.objective.set_value(m.objective.expr - sign * m.box.outputs["product"])
            for variable in m.box.component_data_objects(pyo.Var):
                variable.value = 1.0
            solve(m)
            duals = [m.dual[m.product], m.dual[m.sphere], m.ipopt_zL_out[m.x[0]]]
            return [pyo.value(m.objective), *duals]

        assert found(ipopt) == pytest.approx(found(self.solve), rel=1e-6)

    def test_a_platform_with_a_budget(self, small):
        quick(small)
        maas_opt.apply_model_file(small, "platform-budget")
        stock = with_suffixes(small.clone())
        for name in ("MoD", "PT", "traffic"):
            stock.leader[name].deactivate()
        self.solve(stock)
        ipopt(with_suffixes(small).leader["MaaS"])
        ours, theirs = small.leader["MaaS"], stock.leader["MaaS"]
        assert ours.fare.extract_values() == pytest.approx(theirs.fare.extract_values(), rel=1e-6)
        assert small.dual[ours.budget] == pytest.approx(stock.dual[theirs.budget], rel=1e-6)
