"""A built wheel works away from the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_carries_its_cases_models_solvers_and_templates(tmp_path):
    build = [
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "--target",
        "wheel",
        "--directory",
        tmp_path,
    ]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0].split("-")[0] for name in wheel.namelist()} == {"maas_opt"}
        wheel.extractall(tmp_path / "site")
    script = (
        "import sys, maas_opt.api; assert 'matplotlib' not in sys.modules, 'loaded too early'\n"
        "import maas_opt.cli as cli; print(cli.__file__, flush=True); cli.main()"
    )
    done = subprocess.run(
        [
            sys.executable,
            "-c",
            script,
            "solve",
            "small",
            "--model",
            "fare-cap",
            "--solver",
            "newton",
        ],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(str(tmp_path / "site"))
    assert "Verdict: nash" in done.stdout
