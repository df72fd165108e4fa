"""Ways to write a finished model as one that extends several files."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from random import Random

from .model import Oracle, RandomModel, Standard

# The share of models that are written so. It is small, since twins take twice as long to solve.
_CHANCE = 0.12


def two_variants(model: RandomModel) -> RandomModel:
    """A core has wrong parameters and no reports. Each of two variants corrects half of them, and one reports."""
    lines = model.text.splitlines()
    plain = [line for line in lines if re.fullmatch(r"param \w+(\[f\])? = [-\d.]+( if f == \d+ else [-\d.]+)*", line)]
    reports = [line for line in lines if line.startswith("report ")]
    core = [line.partition(" = ")[0] + " = 77" if line in plain else line for line in lines if line not in reports]
    title = 'model "A variant" extends "core.hfm"'
    files = {"core.hfm": core, "first.hfm": [title, *plain[::2]], "second.hfm": [title, *plain[1::2], *reports]}
    texts = {name: "\n".join(statements) + "\n" for name, statements in files.items()}
    return replace(model, text='model "Both" extends "first.hfm", "second.hfm"\n', files=model.files | texts)


def twins(model: RandomModel) -> RandomModel:
    """The model stands beside a renamed copy of itself. A scenario of either leaves the other at its baseline."""
    at_rest = model.oracles["baseline"]
    oracles = {f"twin_{name}": partial(_judge_both, at_rest, oracle) for name, oracle in model.oracles.items()}
    oracles |= {name: partial(_judge_both, oracle, at_rest) for name, oracle in model.oracles.items()}
    del oracles["twin_baseline"]
    text = 'model "Twins" extends "one.hfm", "one.hfm" as twin\n'
    return replace(model, text=text, oracles=oracles, files=model.files | {"one.hfm": model.text})


def _judge_both(original: Oracle, twin: Oracle, solution: Mapping, standard: Standard) -> Iterator[str]:
    yield from original(solution, standard)
    renamed = {name.removeprefix("twin_"): solution[name] for name in solution if name.startswith("twin_")}
    yield from (f"for the twin, {fault}" for fault in twin(renamed, standard))


WAYS = (two_variants, twins)


def in_several_files(model: RandomModel, seed: int, without: Collection[str]) -> RandomModel:
    """Gives the model as it is, or by chance in one of the `WAYS` that is not among those to go `without`."""
    random = Random(f"{seed} files")
    way = random.choice(WAYS)
    if random.random() >= _CHANCE or way.__name__ in without:
        return model
    return replace(way(model), ingredients=tuple(sorted([*model.ingredients, way.__name__])))
