"""Finds what is installed with hfdsl: the grammar, the bundled models, and the versions of packages."""

import os
from pathlib import Path

from hfdsl.errors import ModelError, quote_names, suggest
from .file_system import system_path

_PACKAGE = Path(__file__).parents[1]
# A wheel holds both folders inside the package; a checkout holds them at its root.
_ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parents[1]
GRAMMAR = _ROOT / "grammar" / "hfm.lark"
MODELS = _ROOT / "models"
# How a bundled model's title ends. It is left off where a user has replaced every table.
GENERATED_DATA_SUFFIX = "; the bundled data is generated"


def bundled_models() -> dict[str, Path]:
    """Returns the file of each bundled model, by its name, such as "trade/tariffs"."""
    # On some drives, macOS puts a hidden file `._NAME` beside each file.
    paths = [*sorted(MODELS.glob("[!.]*.hfm")), *sorted(MODELS.glob("*/[!.]*.hfm"))]
    return {path.relative_to(MODELS).with_suffix("").as_posix(): path for path in paths}


def find_model(name: str | Path, folder: Path = Path()) -> Path:
    """Returns the path of the model `name`: the file `folder / name` if it exists, or else the bundled model so named.

    Raises a `ModelError`, with a suggestion, if there is neither.
    """
    if os.path.isfile(path := system_path(folder / name)):
        return path
    bundled = bundled_models()
    if bundled_path := bundled.get(Path(name).as_posix().removesuffix(".hfm")):
        return bundled_path
    file_name = f"{Path(name).name}.hfm"
    if os.path.isfile(folder / name / file_name):
        hint = f"Did you mean `{(Path(name) / file_name).as_posix()}`?"
        raise ModelError(f"`{name}` is a folder, not a model file", hint=hint)
    nearby = [other.name for other in path.parent.glob("*.hfm")] if os.path.isdir(path.parent) else []
    misspelt = file_name if file_name in nearby else Path(name).name
    hint = suggest(misspelt, [*bundled, *nearby], f"The bundled models are {quote_names(bundled)}.")
    raise ModelError(f"there is no model file or bundled model `{name}`", hint=hint)


def version_of(package: str) -> str | None:
    """Returns a package's installed version, or None if it is not installed, as when it runs from a checkout."""
    from importlib import metadata

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
