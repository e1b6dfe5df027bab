"""Result folders: what they hold, and that they never lose anything."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from helpers import DATA, model_of, quick, write_files

import maas_opt
from maas_opt.solution.files import read_csv, replacing, write_csv
from maas_opt.solution.record import TABLES

STORED = DATA / "result-format-1"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_solution_comes_back_to_the_last_bit(tmp_path, small_solution):
    maas_opt.save(small_solution, tmp_path / "out")
    loaded = maas_opt.load_solution(tmp_path / "out")
    assert loaded.summary() == small_solution.summary()
    assert loaded.certificate == small_solution.certificate
    for name in TABLES:
        pd.testing.assert_frame_equal(
            getattr(loaded, name), getattr(small_solution, name), check_exact=True
        )


def test_a_result_stored_in_format_1_opens_and_verifies():
    solution = maas_opt.load_solution(STORED)
    model = model_of("small", None, "platform-budget", "fare-cap")
    assert (solution.verdict, maas_opt.certify(model, solution).verdict) == ("nash", "nash")


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("summary.json", lambda text: text[:50], "cannot be read as JSON"),
        ("summary.json", lambda text: text.replace('"format": 1', '"format": 2'), "has format 2"),
        ("summary.json", lambda text: text.replace('"PT": 0.5', '"PT": "half"'), "prices.PT"),
        ("summary.json", lambda text: text.replace('"profits"', '"gains"'), "lacks profits"),
        ("pairs.csv", lambda text: text.replace("500.0", "many"), "row 2: trips is 'many'"),
        ("pairs.csv", lambda text: text.replace(",", ";"), "comma-separated"),
        ("resources.csv", lambda text: text.replace(",time,", ",tijd,"), "lacks the column time"),
        ("certificate.json", lambda text: text.replace('"nash"', '"fine"'), "verdict"),
    ],
)
def test_a_damaged_folder_is_refused_with_its_cause(tmp_path, name, damage, message):
    folder = Path(shutil.copytree(STORED, tmp_path / "copy"))
    (folder / name).write_text(damage((folder / name).read_text()))
    with pytest.raises(maas_opt.InputError, match=message):
        maas_opt.load_solution(folder)


def test_a_missing_or_repeated_fare_is_refused(small, small_solution):
    for pairs, message in (
        (small_solution.pairs.iloc[:2], r"no finite value for leader\[MaaS\].fare\['1','7'\]"),
        (small_solution.pairs.iloc[[0, 1, 2, 2]], "lists 1, 7 twice"),
    ):
        with pytest.raises(maas_opt.InputError, match=message):
            maas_opt.certify(small, replace(small_solution, pairs=pairs))


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "+x", "-1", "@SUM(A1)", " =x", "'quoted", "007", "NA", "Zürich", 'a,"b"', ""]
    table = pd.DataFrame({"origin": names, "=flow": -1.5})
    write_csv(table, tmp_path / "t.csv")
    raw = pd.read_csv(tmp_path / "t.csv", dtype=str, keep_default_na=False)
    assert not any(
        cell.strip().startswith(tuple("=+-@")) for cell in [*raw.columns, *raw["origin"]]
    )
    pd.testing.assert_frame_equal(read_csv(tmp_path / "t.csv", {"origin"}), table)


def test_an_interrupted_write_leaves_the_earlier_result_whole(
    tmp_path, small_solution, monkeypatch
):
    maas_opt.save(small_solution, tmp_path)
    before = contents(tmp_path)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("maas_opt.report.page.render", interrupt)
    with pytest.raises(KeyboardInterrupt):
        maas_opt.save(replace(small_solution, case="other"), tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("after", range(6))
def test_an_interrupt_between_any_two_renames_is_undone(tmp_path, monkeypatch, after):
    with replacing(tmp_path) as new:
        write_files(new, a_txt="old", b_txt="old")
    before, rename, calls = contents(tmp_path), Path.rename, []

    def failing(source, target):
        calls.append(rename(source, target))
        if len(calls) == after + 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "rename", failing)
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path) as new:
        write_files(new, a_txt="new", c_txt="new")
    assert contents(tmp_path) == before


def test_the_users_own_files_are_kept_and_never_overwritten(tmp_path):
    write_files(tmp_path, notes_txt="mine")
    for name in ("a_txt", "b_txt"):
        with replacing(tmp_path) as new:
            write_files(new, **{name: "ours"})
    assert sorted(path.name for path in tmp_path.glob("*.txt")) == ["b.txt", "notes.txt"]
    with pytest.raises(maas_opt.InputError, match="not written by"), replacing(tmp_path) as new:
        write_files(new, notes_txt="ours")
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_flows_by_pair_add_up_and_leave_from_their_origins(small):
    solution = quick(small)
    split = maas_opt.pair_flows(small, solution)
    keys = ["resource", "option", "operator"]
    total = solution.flows.query("flow > 0").set_index(keys)["flow"]
    assert split.groupby(keys)["flow"].sum().to_dict() == pytest.approx(total.to_dict())
    leaving = (
        split[split["from"] == split["origin"]].groupby(["origin", "destination"])["flow"].sum()
    )
    assert leaving.to_dict() == pytest.approx({("3", "5"): 500, ("1", "5"): 300, ("1", "7"): 200})


def test_the_summary_has_the_documented_fields():
    summary = json.loads((STORED / "summary.json").read_text())
    assert list(summary)[:5] == ["format", "case", "solver", "converged", "verdict"]
    assert summary.keys() <= quick(model_of()).summary().keys()
