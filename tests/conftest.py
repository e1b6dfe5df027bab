import os
from pathlib import Path

import pytest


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
