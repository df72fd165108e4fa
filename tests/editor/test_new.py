import json
from pathlib import Path

import pytest

from hfdsl.editor.copying import named_files
from hfdsl.support.resources import bundled_models
from hfdsl.syntax.parser import parse_file


def contents():
    return {path.as_posix(): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_a_copy_reads_its_own_files_and_gives_the_same_results(command):
    assert command("new", "mine", "--from", "misallocation").status == 0
    assert set(contents()) == {"mine/mine.hfm", "mine/data/generated_firms.csv", "mine/data/README.md"}
    copy, original = (json.loads(command("solve", x, "--json").out) for x in ("mine/mine.hfm", "misallocation"))
    for name, scenario in original["scenarios"].items():
        assert copy["scenarios"][name]["values"] == pytest.approx(scenario["values"], abs=1e-8)
    Path("mine/data/generated_firms.csv").unlink()
    assert "generated_firms.csv" in command("check", "mine/mine.hfm").err


@pytest.mark.parametrize("model", ["superstars", "trade/collusion", "trade/bertrand", "demand_systems"])
def test_every_file_that_a_copy_names_is_in_its_folder(command, model):
    assert command("new", "work/drawn", "--from", model).status == 0
    named = {text.value for path in Path("work/drawn").glob("*.hfm") for text, _ in named_files(parse_file(path))}
    assert {f"work/drawn/{name}" for name in (*named, "drawn.hfm")} == set(contents()) - {"work/drawn/data/README.md"}
    assert Path("work/drawn/drawn.hfm").read_text()[:60] == bundled_models()[model].read_text()[:60]


@pytest.mark.parametrize("taken", ["mine", "mine/mine.hfm", "mine/data", "mine/data/generated_firms.csv"])
def test_nothing_is_overwritten(command, taken):
    Path(taken).parent.mkdir(parents=True, exist_ok=True)
    Path(taken).write_text("my work")
    finished = command("new", "mine")
    assert finished.status == 2 and "already exists" in finished.err and contents() == {taken: b"my work"}


def test_an_unknown_model_makes_no_folder(command):
    assert "Did you mean `oligopoly`?" in command("new", "mine", "--from", "oligopoli").err
    assert not Path("mine").exists()
