"""A file that extends several models. Expected values are closed forms, or come from running each model alone."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close

import hfdsl
from hfdsl import ModelError
from hfdsl.editor.outline import Outline
from hfdsl.errors import Source
from hfdsl.model.check.includes import merge_extended_files
from hfdsl.model.check.scenarios import check_scenarios
from hfdsl.syntax.parser import parse

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def combine(tmp_path):
    """Writes the named files, and loads a model that extends `bases` and has the statements `own`."""

    def load(own="", bases='"a.hfm", "b.hfm"', **files):
        for name, text in files.items():
            (tmp_path / f"{name}.hfm").write_text(text, "utf-8")
        (tmp_path / "both.hfm").write_text(f'model "Both" extends {bases}\n{own}', "utf-8")
        return hfdsl.load(tmp_path / "both.hfm")

    return load


def values(model, *names, scenario="baseline"):
    result = model.solve()[scenario]
    return pytest.approx([result[name] for name in names])


def test_alike_statements_are_one_and_the_first_fit_feeds_the_second(combine):
    a = 'param rate = 1 "fitted"; var x; x = 2 * rate; calibrate { free rate; match x = 6 }'
    b = "param rate=1; param scale = 1; var z; z = scale * rate; calibrate { free scale; match z = 12 }"
    model = combine(a=a, b=b)
    assert values(model, "rate", "scale") == [3, 4] and model.solve().notes == []


def test_the_bounds_of_what_an_estimate_feeds_are_checked_once_it_has_run(combine, command, tmp_path):
    a = "set row[i] count 3; param scale = 1; param markup = 1\n"
    a += "estimate { free markup; regress scale * i = markup for i in row }"
    b = "param sigma = 3; var y > 0; y = 2^(1 / sigma); scenario same {}"
    model = combine("param sigma = markup / (markup - 1) in (1, inf)", a=a, b=b)
    assert values(model, "sigma", "y") == [2, 2**0.5] and command("check", str(tmp_path / "both.hfm")).status == 0
    with pytest.raises(ModelError, match="`sigma` is -.*outside its domain"):
        model.solve(set={"scale": 0.25})


CLASHES = {
    "`x`": ("param x = 1", "param x = 2", "param x = 3"),
    "`v`": ("param v = 1", "var v; v = 2", "var v"),
    "`firm`": ("set firm[f] count 2", "set firm[f] count 3", "set firm[f] count 4"),
    "`d`": ('data d = "a.csv"', 'data d = "b.csv"', 'data d = "c.csv"'),
    "the function `u`": ("function u(c) = c", "function u(c) = 2 * c", "function u(c) = 3 * c"),
    "the equation `law`": ("var x; law: x = 1", "var x; law: x = 2", "law: x = 3"),
    "the scenario `up`": ("param x = 1; scenario up { x = 2 }", "param x = 1; scenario up { x = 3 }", "scenario up {}"),
    "the calibrate `fit`": (
        "param x = 1; calibrate fit { free x; match x = 2 }",
        "param z = 1; calibrate fit { free z; match z = 2 }",
        "calibrate fit {}",
    ),
    "the figure `plot`": ("figure plot { bars 1 }", "figure plot { bars 2 }", "figure plot { bars 3 }"),
    "`p`": (
        "param p = 1",
        "market m { var p, q > 0; sells q at p; conduct cournot; p = 9 - q }; maximize gain = p * q over q",
        "var p > 1",
    ),
    "each fit `x`": (
        "param x = 1; calibrate { free x; match x = 2 }",
        "param x = 1; calibrate { free x; match x = 3 }",
        "param x = 1",
    ),
}


@pytest.mark.parametrize("subject", CLASHES)
def test_a_clash_names_both_places_and_either_remedy_settles_it(combine, subject):
    a, b, own = CLASHES[subject]
    with pytest.raises(ModelError, match=f"{re.escape(subject)}.*, at a.hfm:1 and b.hfm:2") as raised:
        combine(a=a, b="\n" + b)
    assert "in this file" in raised.value.hint and '"b.hfm" as b' in raised.value.hint
    combine(own)
    combine(bases='"a.hfm", "b.hfm" as b')


def test_the_extending_file_declares_one_for_both_or_one_for_each(combine):
    files = {"a": "param x = 1; report first = x", "b": "param x = 2; report second = x"}
    assert values(combine("param x = 5", **files), "first", "second") == [5, 5]
    assert values(combine("param b_x = 7"), "first", "second") == [1, 7]
    assert values(combine("param x = 5; param b_x = 7"), "first", "second") == [5, 7]
    assert values(combine(bases='"a.hfm", "b.hfm" as other'), "first", "second", "other_x") == [1, 2, 2]


def test_things_of_different_shapes_stay_apart_with_a_note(combine):
    a = "param x = 10; set good[g] count 2; report first = x"
    b = "set firm[f] count 3; param x[f] = f; param g = 2; report second = g * sum(x[first] for first in firm)"
    results = combine(a=a, b=b).solve()
    assert [results["baseline"][name] for name in ("first", "second", "b_g")] == [10, 12, 2]
    assert len(results.notes) == 1 and "`x`, `g`" in results.notes[0] and "`b_x`" in results.notes[0]
    further = combine(bases='"c.hfm"', c='model "C" extends "a.hfm", "b.hfm"')
    assert further.solve().notes == results.notes
    with pytest.raises(ModelError, match=r"`x` names two things(?s:.*)`b_x`"):
        combine("param x[f] = 1")
    assert values(combine("param b_x[f] = 1"), "first", "second") == [10, 6]


def test_a_shared_set_takes_the_letters_of_both(combine):
    sets = "set sector[{}] count 2; set firm[{}] in sector count 2\n"
    a = sets.format("s", "f, g") + "report first = sum(f * s for f in firm)"
    b = sets.format("r", "g, f") + "let peers[g] = sum(f for f in r); report second = sum(peers[g] * r for g in firm)"
    assert values(combine(a=a, b=b), "first", "second") == [1 + 2 + 6 + 8, 3 + 3 + 14 + 14]


def test_one_file_name_in_two_folders_is_two_tables(combine, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "b.hfm").write_text('data d = "d.csv"')
    with pytest.raises(ModelError, match="declare `d` differently"):
        combine(a='data d = "d.csv"', bases='"a.hfm", "sub/b.hfm"')
    (tmp_path / "sub" / "b.hfm").write_text('data d = "../d.csv"')
    combine(bases='"a.hfm", "sub/b.hfm"')


DUOPOLY = """
set firm[f, g] count 2; param cost = 1; param top = 10
market goods {
    var p[f], y[f] > 0; sells y[f] at p[f]; conduct cournot
    demand: p[f] = top - y[f] / 2 - sum(y[g] for g in firm) / 2
}
maximize profit[f] = (p[f] - cost) * y[f] over y[f]
report sold = y[1]
"""
ON_DUOPOLY = 'model "Variant" extends "duopoly.hfm"\n'
DOUBLED = "demand: p[f] = 2 * top - y[f] / 2 - sum(y[g] for g in firm) / 2"


@pytest.mark.parametrize("bases", ['"a.hfm", "b.hfm"', '"b.hfm", "a.hfm"', '"duopoly.hfm", "a.hfm", "b.hfm"'])
@pytest.mark.parametrize(
    ("a", "b", "sold"),
    [
        ("param cost = 2", "param top = 12", 10 / 2.5),
        ("goods.conduct = bertrand", DOUBLED, 19 / 2.25),
        ("set firm[f, g] count 3", "param cost = 4", 6 / 3),
        ("param cost = 2", "param cost = 2", 8 / 2.5),
    ],
)
def test_two_variants_of_one_model_each_bring_their_changes(combine, bases, a, b, sold):
    assert values(combine(bases=bases, duopoly=DUOPOLY, a=ON_DUOPOLY + a, b=ON_DUOPOLY + b), "sold") == [sold]


@pytest.mark.parametrize(
    ("a", "b", "subject", "own", "sold"),
    [
        ("param cost = 2", "param cost = 3", "`cost`", "param cost = 5", 2),
        (DOUBLED, DOUBLED.replace("2 * top", "3 * top"), "`demand`", DOUBLED, 19 / 2.5),
        ("goods.conduct = bertrand", "goods.conduct = competitive", "conduct in `goods`", "goods.conduct=cournot", 3.6),
    ],
)
def test_two_variants_that_change_one_statement_clash(combine, a, b, subject, own, sold):
    with pytest.raises(ModelError, match=f"{subject}.*a.hfm:2 and b.hfm:2"):
        combine(duopoly=DUOPOLY, a=ON_DUOPOLY + a, b=ON_DUOPOLY + b)
    assert values(combine(own), "sold") == [sold]


def test_as_gives_a_second_copy_with_its_own_scenarios_and_deviation_check(combine):
    a = DUOPOLY + "scenario dear { cost = 5 }; report loss = baseline.sold - sold"
    a += "\nfigure sizes { scatter y[f], p[f]; log y; scenarios baseline, dear }"
    results = combine("param other_top = 6", '"a.hfm", "a.hfm" as other', a=a).solve(verify="all")
    assert results.notes == []
    close([results["baseline"][name] for name in ("sold", "other_sold")], [3.6, 2])
    close([results["dear"][name] for name in ("loss", "other_loss")], [1.6, 0], atol=1e-9)
    close([results["other_dear"][name] for name in ("loss", "other_loss")], [0, 1.6], atol=1e-9)


def test_a_renamed_set_is_still_matched_by_the_column_of_its_own_name(combine, tmp_path):
    (tmp_path / "costs.csv").write_text("firm,cost\n2,20\n1,10\n")
    a = 'data costs = "costs.csv"; set firm[f] count 2; param cost[f] = costs.cost; report first = cost[1]'
    assert values(combine(bases='"a.hfm", "a.hfm" as other', a=a), "first", "other_first") == [10, 10]


def test_a_label_in_two_different_blocks_is_two_equations(combine):
    problem = "var {0}; maximize u{0} = {0} over {0} {{ limit: {0} = {1} }}; scenario more_{0} {{ limit: {0} = 9 }}"
    model = combine(a=problem.format("x", 1), b=problem.format("z", 2))
    assert values(model, "x", "z", scenario="more_x") == [9, 2] and values(model, "x", "z", scenario="more_z") == [1, 9]


def test_a_function_cannot_take_the_place_of_a_built_in_one_in_the_other_model(combine):
    with pytest.raises(ModelError, match="defines `ces`.* at a.hfm:1 and b.hfm:1"):
        combine(a="function ces(x) = x", b="report mix = ces(0.5, 0.5, 1, 0.5, 2)")


@pytest.mark.parametrize("name", ["demand_systems", "production/markups", "gravity", "melitz/wedges"])
def test_a_renamed_copy_of_a_bundled_model_reads_nothing_of_the_original(name):
    text = f'model "Twice" extends "{name}", "{name}" as copy'
    model = check_scenarios(merge_extended_files(parse(Source("twice.hfm", text)), Path("twice.hfm")))["baseline"].model
    copies = {name: x for name, x in model.quantities.items() if name.startswith("copy_")}
    assert 2 * len(copies) == len(model.quantities)
    assert all(read.startswith(("copy_", "baseline.")) for x in copies.values() for read in x.origin.mentions)


def test_new_and_the_record_of_a_run_and_the_editor_know_every_base(combine, command, tmp_path):
    model = combine(bases='"a.hfm", "b.hfm", "c.hfm"', a="param x = 1", b="report z = x + 1", c="param x = 1")
    assert model.solve()["baseline"]["z"] == 2
    assert values(combine(bases='"a.hfm", "b.hfm", "c.hfm"', b="report z = x + 2"), "z") == [3]
    assert command("new", "copy", "--from", str(tmp_path / "both.hfm")).status == 0
    assert command("solve", "copy/copy.hfm", "--out", "out").status == 0
    files = json.loads(Path("out/manifest.json").read_text("utf-8"))["model"]["files"]
    assert {file["file"] for file in files} == {"copy.hfm", "a.hfm", "b.hfm", "c.hfm"}
    text = 'model "Both" extends "a.hfm", "b.hfm"\nreport w = z'
    outline = Outline(Source("both.hfm", text, tmp_path))
    for offset in text.index("b.hfm"), len(text):
        assert outline.meaning(offset).name_span.source.name == "b.hfm"
    assert "misallocation" in [item.name for item in outline.completions(text.index("b.hfm"))]


BOTH = '"production/markups", "misallocation"'
PANEL = pd.read_csv(ROOT / "models" / "data" / "production" / "firms.csv")
QUICK = {"translog": 0, "starts": 2, "market_column": "", "sector_column": "sector"}


def test_markups_and_misallocation_give_their_own_results_with_no_other_line(combine):
    both = combine(bases=BOTH).solve(set=QUICK)["efficient"]
    markups = hfdsl.load("production/markups").solve(set=QUICK)["baseline"]
    misallocation = hfdsl.load("misallocation").solve()["efficient"]
    close([both["theta"], both["median_markup"]], [markups["theta"], markups["median_markup"]])
    close(both["gain"], misallocation["gain"])
    close(both["misallocation_y"], misallocation["y"], 1e-7)
    with pytest.raises(ModelError, match=r"two sets `sector`(?s:.*)declare `set sector\[s\]"):
        combine('param alpha[s] = b[s, "capital"]', BOTH)


def test_one_bootstrap_runs_through_markups_and_misallocation(combine, tmp_path):
    def last_year(panel):
        rows = panel[panel.year == panel.year.max()]
        return rows[["firm", "sector"]].join(np.exp(rows[["value_added", "capital", "wage_bill"]]))

    def gain_in_two_steps(panel):
        b = hfdsl.load("production/markups", data={"panel": panel}).solve(set=QUICK)["baseline"]["b"].unstack()
        model = hfdsl.load("misallocation", data={"firms": last_year(panel)})
        return model.solve(scenarios=["efficient"], set={"alpha": b["capital"] / b.sum(axis=1)})["efficient"]["gain"]

    def resampled(draw):
        """The manual's rule: each firm takes the rows of one that is drawn from its sector."""
        firms = PANEL.drop_duplicates("firm")
        peers = [firms.firm[firms.sector == sector].to_numpy() for sector in firms.sector]
        picks = np.random.default_rng([7, draw]).integers([len(x) for x in peers])
        sources = pd.DataFrame({"key": firms.firm, "firm": [x[pick] for x, pick in zip(peers, picks, strict=True)]})
        return sources.merge(PANEL).drop(columns="firm").rename(columns={"key": "firm"})

    last_year(PANEL).to_csv(tmp_path / "firms.csv", index=False)
    own = """
    data firms = "firms.csv"
    set sector[s] = panel.sector
    param alpha[s] = b[s, "capital"] / returns_to_scale[s]
    report gain_error = se(gain)
    """
    both = combine(own, BOTH).solve(scenarios=["efficient"], set=QUICK | {"draws": 3}, seed=7, workers=1)["efficient"]
    close(both["gain"], gain_in_two_steps(PANEL), 1e-6)
    close(both["gain_error"], np.std([gain_in_two_steps(resampled(draw)) for draw in (1, 2, 3)], ddof=1), 1e-5)
