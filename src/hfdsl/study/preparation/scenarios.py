"""Holds a model's scenarios. Each is derived when it is first needed, and cached on disk for later runs."""

import io
import pickle
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import sympy

from hfdsl.errors import Source
from hfdsl.model.analysis.kink_switches import with_kink_switches
from hfdsl.model.check.scenarios import BASELINE, Scenario, check_scenarios
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import TRUE
from hfdsl.model.ir.statements import Conduct
from hfdsl.support.cache import content_key
from hfdsl.support.garbage_collection import collection_paused
from hfdsl.support.object_cache import load_object, store_object
from hfdsl.syntax.ast import Nodes

_CACHE_KIND = "derivations"
_MONOPOLISTIC = (Conduct("monopolistic", None, TRUE),)


class _DerivationKey(NamedTuple):
    """Identifies a derived model: the model as `written`, and the changes to make before deriving it.

    With `has_small_firms`, every market gets monopolistic conduct. With `has_switches`, every kink gets hidden
    parameters that fix which side of it each row is on.
    """

    written: CheckedModel
    has_small_firms: bool = False
    has_switches: bool = False


class Scenarios(Mapping[str, Scenario]):
    """Maps each name, the baseline's included, to its checked scenario, and derives their models on request."""

    @collection_paused()
    def __init__(self, nodes: Nodes) -> None:
        self._cache_key = content_key(_serialize_declarations(nodes), sympy.__version__)
        cached = load_object(_CACHE_KIND, self._cache_key)
        self._checked: dict[str, Scenario] = cached[0] if cached else check_scenarios(nodes)
        self._derived: dict[_DerivationKey, CheckedModel] = cached[1] if cached else {}

    def __getitem__(self, name: str) -> Scenario:
        return self._checked[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._checked)

    def __len__(self) -> int:
        return len(self._checked)

    def derive(self, names: Iterable[str]) -> None:
        """Derives the models of the scenarios `names` now, and those of their ancestors."""
        self._derive_missing([_DerivationKey(self[x].model) for name in names for x in self._path_from_baseline(name)])

    def derived_model(self, name: str) -> CheckedModel:
        """Returns the scenario's model with its markets, problems and continua turned into equations."""
        self.derive([name])
        return self._derived[_DerivationKey(self[name].model)]

    def with_small_firms(self, derived: CheckedModel) -> CheckedModel:
        """Returns the variant of a derived model in which every market has monopolistic conduct."""
        if all(market.conduct == _MONOPOLISTIC for market in derived.markets):
            return derived
        return self._model_for(self._key_of(derived)._replace(has_small_firms=True))

    def with_kink_switches(self, derived: CheckedModel) -> CheckedModel:
        """Returns the variant of `derived` in which hidden parameters, the switches, fix the side of each kink."""
        return self._model_for(self._key_of(derived)._replace(has_switches=True))

    def written_model(self, derived: CheckedModel) -> CheckedModel | None:
        """Returns the model as written that `derived` came from, or None if this object did not derive it."""
        return next((key.written for key, model in self._derived.items() if model is derived), None)

    def _key_of(self, derived: CheckedModel) -> _DerivationKey:
        """Returns the key under which the object `derived` is stored. It must have been derived here."""
        return next(key for key, model in self._derived.items() if model is derived)

    def _model_for(self, key: _DerivationKey) -> CheckedModel:
        """Returns the key's derived model, and derives it first if need be."""
        self._derive_missing([key])
        return self._derived[key]

    def _path_from_baseline(self, name: str) -> list[str]:
        """Returns the scenario's ancestors, oldest first, and then the scenario itself."""
        parent = self[name].parent
        return [*self._path_from_baseline(parent), name] if parent else [name]

    @collection_paused()
    def _derive_missing(self, keys: list[_DerivationKey]) -> None:
        """Derives the models that have not been derived yet, and updates the cache on disk."""
        missing = [key for key in dict.fromkeys(keys) if key not in self._derived]
        if not missing:
            return
        from hfdsl.derive.pipeline import derive

        for key in missing:
            model = with_kink_switches(key.written) if key.has_switches else key.written
            if key.has_small_firms:
                model = replace(model, markets=tuple(replace(x, conduct=_MONOPOLISTIC) for x in model.markets))
            self._derived[key] = derive(model, self._derived.get(_DerivationKey(self[BASELINE].model)))
        # Both go in one entry, since a derived model shares its statements with the written one.
        store_object(_CACHE_KIND, self._cache_key, (self._checked, self._derived))


class DerivedModels(Mapping[str, CheckedModel]):
    """Maps each scenario's name to its derived model, which is derived when it is first looked up."""

    def __init__(self, scenarios: Scenarios) -> None:
        self._scenarios = scenarios

    def __getitem__(self, name: str) -> CheckedModel:
        return self._scenarios.derived_model(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._scenarios)

    def __len__(self) -> int:
        return len(self._scenarios)


def _serialize_declarations(nodes: Nodes) -> bytes:
    """Returns bytes that identify the declarations, and the name, text and folder of every file that they come from."""
    digest = cache(lambda source: content_key(source.name, source.text, str(source.folder)))

    class SourceDigestPickler(pickle.Pickler):
        def persistent_id(self, value: object) -> str | None:
            return digest(value) if isinstance(value, Source) else None

    pickler = SourceDigestPickler(file := io.BytesIO())
    # Without a memo, equal trees give equal bytes, whichever of their parts are shared.
    pickler.fast = True
    pickler.dump(nodes)
    return file.getvalue()
