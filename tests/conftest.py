import gc
import os
from pathlib import Path

import pytest
import torch

import maas_opt

os.environ["MAAS_OPT_OFFLINE"] = "1"
if "MAAS_OPT_DATA" in os.environ:
    os.environ["MAAS_OPT_DATA"] = os.path.abspath(os.environ["MAAS_OPT_DATA"])
torch.set_num_threads(1)  # the tests run in several processes


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks all that torch and Pyomo imported


@pytest.fixture(scope="session")
def public_data():
    """The folder of TNTP networks, which may not be redistributed with the project."""
    folder = Path(os.environ.get("MAAS_OPT_DATA", ""))
    if not (folder / "SiouxFalls").is_dir():
        reason = "needs the public TNTP networks: set MAAS_OPT_DATA to a copy of them"
        if os.environ.get("MAAS_OPT_REQUIRE_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture
def small():
    """A fresh model of the paper's small network."""
    return maas_opt.build_model(maas_opt.load_case("small"))


@pytest.fixture(scope="session")
def small_solution():
    return maas_opt.solve(maas_opt.build_model(maas_opt.load_case("small")))
