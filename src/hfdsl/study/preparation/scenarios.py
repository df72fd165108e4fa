"""A model's scenarios. Each is derived when it is first needed, and none is checked or derived in a later run."""

from __future__ import annotations

import io
import pickle
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import sympy

from hfdsl.errors import Source
from hfdsl.model.analysis.kink_switches import with_switches
from hfdsl.model.check.includes import Nodes
from hfdsl.model.check.scenarios import BASELINE, Scenario, check_scenarios
from hfdsl.model.ir.model import Conduct, Model
from hfdsl.model.ir.nodes import TRUE
from hfdsl.support.cache import content_key
from hfdsl.support.object_cache import load_object, store_object

_KIND = "derivations"


class _Variant(NamedTuple):
    """A model as written, and whether every firm is made small, and whether its kinks have switches."""

    written: Model
    small: bool = False
    switched: bool = False


class Scenarios(Mapping[str, Scenario]):
    def __init__(self, nodes: Nodes) -> None:
        self._key = content_key(_spelled(nodes), sympy.__version__)
        found = load_object(_KIND, self._key)
        self._checked: dict[str, Scenario] = found[0] if found else check_scenarios(nodes)
        self._derived: dict[_Variant, Model] = found[1] if found else {}

    def __getitem__(self, name: str) -> Scenario:
        return self._checked[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._checked)

    def __len__(self) -> int:
        return len(self._checked)

    def derive(self, names: Iterable[str]) -> None:
        """Derives these scenarios now, with those that they start from."""
        self._derive([_Variant(self[name].model) for own in names for name in self._lineage(own)])

    def derived(self, name: str) -> Model:
        self.derive([name])
        return self._derived[_Variant(self[name].model)]

    def monopolistic(self, model: Model) -> Model:
        """A derived model's variant in which every firm is small."""
        if all(market.conduct == _SMALL for market in model.markets):
            return model
        return self._varied(model, small=True)

    def switched(self, model: Model) -> Model:
        """A derived model's variant in which each kink has a switch."""
        return self._varied(model, switched=True)

    def written(self, model: Model) -> Model | None:
        """The model as written, if this one is derived from any of the scenarios."""
        return next((key.written for key, derived in self._derived.items() if derived is model), None)

    def _varied(self, model: Model, **changes: Any) -> Model:
        key = next(key for key, derived in self._derived.items() if derived is model)._replace(**changes)
        self._derive([key])
        return self._derived[key]

    def _lineage(self, name: str) -> list[str]:
        parent = self[name].parent
        return [*self._lineage(parent), name] if parent else [name]

    def _derive(self, keys: list[_Variant]) -> None:
        missing = [key for key in dict.fromkeys(keys) if key not in self._derived]
        if not missing:
            return
        from hfdsl.derive.pipeline import derive

        for key in missing:
            model = with_switches(key.written) if key.switched else key.written
            if key.small:
                model = replace(model, markets=tuple(replace(market, conduct=_SMALL) for market in model.markets))
            self._derived[key] = derive(model, self._derived.get(_Variant(self[BASELINE].model)))
        # In one entry, since a derived model shares its statements with the written one.
        store_object(_KIND, self._key, (self._checked, self._derived))


_SMALL = (Conduct("monopolistic", None, TRUE),)


class DerivedModels(Mapping[str, Model]):
    def __init__(self, scenarios: Scenarios) -> None:
        self._scenarios = scenarios

    def __getitem__(self, name: str) -> Model:
        return self._scenarios.derived(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._scenarios)

    def __len__(self) -> int:
        return len(self._scenarios)


def _spelled(nodes: Nodes) -> bytes:
    """The declarations in full, with the text and folder of every file that they come from."""
    digest = cache(lambda source: content_key(source.name, source.text, str(source.folder)))

    class Speller(pickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            return digest(value) if isinstance(value, Source) else None

    speller = Speller(file := io.BytesIO())
    # Without a memo, equal trees give equal bytes, whichever of their parts are shared.
    speller.fast = True
    speller.dump(nodes)
    return file.getvalue()
