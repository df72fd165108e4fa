"""Keeps the texts of a model's files, so that the model can be read again where the files are gone."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

from hfdsl.errors import ModelError, Source, check_names
from hfdsl.model.check.base_models import BaseModel
from hfdsl.model.check.includes import apply_replacements, merge_with_bases
from hfdsl.model.resolve.node_checks import nodes_of_kind
from hfdsl.results.files.atomic_files import JsonObject, sha256_of
from hfdsl.support.resources import MODELS, bundled_models, find_model
from hfdsl.syntax import ast
from hfdsl.syntax.parser import parse, parse_file, read_source
from hfdsl.syntax.walk import walk

# What errors show in place of a file's name, for a conduct that was given as an option.
CONDUCT_SOURCE = "conduct"


@dataclass(frozen=True)
class ModelFile:
    """Holds one file's text, and the files that it or its markets extend, under the names that it gives them."""

    source: Source
    bases: Mapping[str, ModelFile]

    @staticmethod
    def read(origin: Path | Source) -> ModelFile:
        """Reads a model that is known to be sound from its file, or takes its text, and reads the files it extends."""
        source = origin if isinstance(origin, Source) else read_source(origin)
        bases = {}
        if "extends" in source.text:
            names = _extended_names(parse(source) if isinstance(origin, Source) else parse_file(origin))
            bases = {name: ModelFile.read(find_model(name, source.folder)) for name in names}
        return ModelFile(replace(source, folder=source.folder.absolute()), bases)

    def statements(self) -> ast.Nodes:
        """Returns the file's statements, merged with those of the files that it extends. No file is opened."""
        return self._merge().nodes

    def _merge(self) -> BaseModel:
        return merge_with_bases(parse(self.source), lambda file: self.bases[file.value]._merge())

    def all_sources(self) -> Iterator[Source]:
        """Yields the text of this file, and of every file behind it."""
        yield self.source
        for base in self.bases.values():
            yield from base.all_sources()

    def to_record(self, *, with_folders: bool) -> JsonObject:
        """Returns the files in JSON's types.

        A bundled file's folder is given within the bundle, so that another installation finds the model's data.
        """
        source = self.source
        bases = {name: base.to_record(with_folders=with_folders) for name, base in self.bases.items()}
        record: JsonObject = {"file": source.name, "text": source.text, "extends": bases}
        if with_folders and source.folder.is_relative_to(MODELS):
            record["bundled_folder"] = source.folder.relative_to(MODELS).as_posix()
        elif with_folders:
            record["folder"] = str(source.folder)
        return record

    @staticmethod
    def from_record(record: JsonObject) -> ModelFile:
        """Returns the files that `to_record` described."""
        bases = {name: ModelFile.from_record(base) for name, base in record["extends"].items()}
        return ModelFile(source_from_record(record), bases)


def source_from_record(record: JsonObject) -> Source:
    """Returns the text of one file from its record."""
    name, text = str(record["file"]), str(record["text"])
    if "bundled_folder" in record:
        return Source(name, text, MODELS / record["bundled_folder"])
    # A result folder records no paths. Its hash then tells the file from another of the same name.
    return Source(name, text, Path(record.get("folder") or sha256_of(text.encode())))


def _extended_names(nodes: ast.Nodes) -> list[str]:
    """Returns the name after each `extends` in one file's statements."""
    parts = list(walk(nodes))
    markets = [market.extends for market in nodes_of_kind(parts, ast.Market) if market.extends]
    return [name.value for name in (*(base.file for base in nodes_of_kind(parts, ast.Base)), *markets)]


def link_listed_files(sources: Sequence[Source]) -> ModelFile:
    """Works out which of a model's files extends which, for a manifest that lists them by their bare names.

    Such a list omits a file whose statements were all replaced. A bundled model of that name then stands in for it.
    Raises a ModelError if no arrangement uses every file.
    """

    def link(source: Source, unused: list[Source]) -> ModelFile | None:
        others, bases = [other for other in unused if other is not source], {}
        for name in _extended_names(parse(source)):
            path = PurePosixPath(name.replace("\\", "/"))
            candidates = [other for other in others if other.name in (path.name, f"{path.name}.hfm")]
            if bundled := bundled_models().get(str(path).removesuffix(".hfm")):
                candidates.append(read_source(bundled))
            if not (base := next(filter(None, (link(candidate, others) for candidate in candidates)), None)):
                return None
            bases[name] = base
        return ModelFile(source, bases)

    for source in sources:
        if (root := link(source, list(sources))) and set(root.all_sources()) >= set(sources):
            return root
    raise ModelError("these results do not hold every file of their model", hint="Solve again for this.")


def with_conduct(nodes: ast.Nodes, conduct: Mapping[str, str]) -> ast.Nodes:
    """Returns a model's statements after changing the conduct of some markets.

    `conduct` maps a market's name to its new conduct, as a model would spell it. Raises a ModelError for an unknown
    market, or for a text that is not a conduct.
    """
    changes: list[ast.Node] = []
    for market, text in conduct.items():
        check_names([market], [declared.head.name for declared in nodes_of_kind(nodes, ast.Market)], "market")
        parsed = parse(Source(CONDUCT_SOURCE, f"{market}.conduct = {text}"))
        if len(parsed) != 1 or not isinstance(parsed[0], ast.ConductChange):
            raise ModelError(f"`{text}` is not a conduct")
        changes += parsed
    return apply_replacements(nodes, changes, may_add=False) if changes else nodes
