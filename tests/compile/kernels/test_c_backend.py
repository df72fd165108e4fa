import os
import shutil
import subprocess
import sys

import pytest

from hfdsl.compile.kernels import c_backend

pytestmark = pytest.mark.skipif(os.name != "posix", reason="no compiler is used on Windows")


@pytest.mark.parametrize(
    ("compiler", "status", "has_tools", "is_used"),
    [
        ("/usr/bin/cc", 2, False, False),
        ("/usr/bin/cc", 0, False, False),
        ("/usr/bin/cc", 0, True, True),
        ("/opt/homebrew/bin/gcc", 2, False, True),
    ],
)
def test_a_mac_without_developer_tools_has_no_compiler(monkeypatch, tmp_path, compiler, status, has_tools, is_used):
    def run(arguments, **options):
        assert arguments[0].endswith("xcode-select"), "this would open a dialog"
        return subprocess.CompletedProcess(arguments, status, b"" if status else os.fsencode(tmp_path) + b"\n")

    if has_tools:
        (tmp_path / "usr/bin").mkdir(parents=True)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        patch.setattr(shutil, "which", lambda name: compiler)
        patch.setattr(subprocess, "run", run)
        found = c_backend._resolve_command.__wrapped__("cc")
    assert found == ((compiler,) if is_used else None)


def test_a_library_that_cannot_be_loaded_from_the_cache_is_still_used(monkeypatch, tmp_path):
    if not (compiler := c_backend.find_compiler()):
        pytest.skip("there is no C compiler")
    (tmp_path / "refused.so").write_text("no library")
    monkeypatch.setattr(c_backend.disk, "write", lambda *_: tmp_path / "refused.so")
    source = '__attribute__((visibility("default"))) int twice(int x) { return 2 * x; }'
    assert c_backend._compile_library(compiler, "twice.so", source).twice(21) == 42
