"""The command `hfdsl models`."""

import re
import textwrap
from itertools import groupby

from hfdsl.support.resources import MODELS, bundled_models
from hfdsl.support.text_files import read_text


def command() -> None:
    """List the bundled models."""
    bundled = bundled_models()
    main = [name for name in bundled if "/" not in name]
    for name in main:
        title = re.search(r'^model "(.*?)"', read_text(bundled[name]), re.MULTILINE)
        print(f"{name:{max(map(len, main))}}  {title[1] if title else ''}")
    print("\nBuilding blocks, estimators and variants:")
    for _, names in groupby((name for name in bundled if "/" in name), lambda name: name.partition("/")[0]):
        print(textwrap.fill(", ".join(names), 110, initial_indent="  ", subsequent_indent="    "))
    print(f"\nTheir files are in {MODELS}\nCopy one with: hfdsl new NAME --from MODEL")
