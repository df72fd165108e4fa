"""A model that is read from its stored texts has the statements that it has when read from its files."""

import json

import pytest

from hfdsl.errors import Source
from hfdsl.model.check.loader import read_model
from hfdsl.results.core.model_files import ModelFile, link_listed_files


@pytest.mark.parametrize(
    "text",
    [
        'model "Two" extends "production/markups", "misallocation"',
        'model "One" extends "scale/wedges"',
        'model "Markets" extends "demand_systems"\ngoods.conduct = bertrand',
    ],
)
def test_stored_texts_give_the_same_statements(tmp_path, text):
    path = tmp_path / "m.hfm"
    path.write_text(text)
    record = json.loads(json.dumps(ModelFile.read(path).to_record(with_folders=True)))
    assert ModelFile.from_record(record).statements() == read_model(path)


def test_listed_files_of_one_name_are_linked_in_any_order():
    base, main = Source("m.hfm", "param a = 1; param b = 2"), Source("m.hfm", 'model "M" extends "../m"\nparam a = 3')
    for listed in [base, main], [main, base]:
        assert link_listed_files(listed) == ModelFile(main, {"../m": ModelFile(base, {})})
