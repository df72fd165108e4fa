"""Writing files under the rules of Windows and macOS, which are patched in."""

import errno
import os
import sys
import time
from pathlib import Path, PureWindowsPath

import pandas as pd
import pytest

from hfdsl import ModelError, write_table
from hfdsl.results.files.atomic_files import commit_files, committed_path, read_manifest, write_file

NAMES = ["a.csv", "base/b.csv", "base/c.csv"]


@pytest.fixture
def held(monkeypatch):
    """Maps each file that another program has open to the number of times that Windows will refuse to move it."""
    refusals = {}

    def as_on_windows(move):
        def refusing(source, target):
            for path in (Path(source).resolve(), Path(target).resolve()):
                if refusals.get(path):
                    refusals[path] -= 1
                    raise PermissionError(errno.EACCES, "Access is denied", str(source))
            move(source, target)

        return refusing

    monkeypatch.setattr(os, "replace", as_on_windows(os.replace))
    monkeypatch.setattr(os, "rename", as_on_windows(os.rename))
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    return refusals


def write(folder, content, names=NAMES):
    return commit_files(folder, [(name, content) for name in names], {"run": content.decode()}, [])


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", [*NAMES, "manifest.json", "added.csv"])
def test_an_open_file_is_named_and_the_folder_keeps_the_old_run(tmp_path, held, name):
    write(tmp_path, b"old")
    before, held[tmp_path / name] = contents(tmp_path), 1000
    with pytest.raises(ModelError, match="open in another program") as refused:
        write(tmp_path, b"new", [*NAMES, "added.csv"])
    assert f"`{tmp_path / name}`" in str(refused.value) and contents(tmp_path) == before
    held.clear()
    write(tmp_path, b"new")
    assert [contents(tmp_path)[name] for name in NAMES] == [b"new"] * 3 and not list(tmp_path.glob(".*"))


def test_a_file_that_a_virus_scanner_holds_for_a_moment_is_replaced(tmp_path, held):
    write(tmp_path, b"old")
    held[tmp_path / "base/b.csv"] = held[tmp_path / ".hfdsl-pending"] = 2
    write(tmp_path, b"new")
    assert (tmp_path / "base/b.csv").read_bytes() == b"new"


def test_no_moment_of_a_write_shows_two_runs(tmp_path, monkeypatch):
    write(tmp_path, b"old")
    shown, loaded = [], []

    def watched(move):
        def moving(source, target):
            move(source, target)
            shown.append({content for name, content in contents(tmp_path).items() if name in NAMES})
            loaded.append({committed_path(tmp_path, name).read_bytes() for name in NAMES})

        return moving

    monkeypatch.setattr(os, "replace", watched(os.replace))
    monkeypatch.setattr(os, "rename", watched(os.rename))
    write(tmp_path, b"new")
    assert max(map(len, shown)) == 1 and loaded == [{b"new"}] * len(loaded)


def test_a_single_file_that_is_open_is_named_and_kept(command, tmp_path, held):
    for name in ("t.csv", "m.hfm"):
        Path(name).write_text("param  a=1")
        held[tmp_path / name] = 1000
    with pytest.raises(ModelError, match="cannot replace `t.csv`: it is open in another program"):
        write_table(pd.DataFrame({"x": [1]}), "t.csv")
    finished = command("fmt", "m.hfm")
    assert finished.status == 2 and "m.hfm`: it is open in another program" in finished.err
    assert contents(tmp_path) == dict.fromkeys(["t.csv", "m.hfm"], b"param  a=1")


def test_no_file_is_made_in_a_folder_for_its_owner_alone(tmp_path, monkeypatch):
    """On Windows, the mode 0o700 gives such a folder, and a file that is moved out of it stays closed to colleagues."""
    modes, mkdir = [], os.mkdir
    monkeypatch.setattr(os, "mkdir", lambda path, mode=0o777: (modes.append(mode), mkdir(path, mode))[1])
    write(tmp_path / "out", b"new")
    write_file(tmp_path / "one.csv", b"new")
    assert set(modes) == {0o777}


def test_a_folder_that_may_not_be_written_is_refused_at_once(tmp_path, monkeypatch):
    """On Windows, `tempfile` takes this refusal to mean that the name is in use, and tries two billion others."""
    mkdir = os.mkdir

    def refusing(path, mode=0o777):
        assert sys._getframe(1).f_globals["__name__"] != "tempfile"
        if Path(path).parent == tmp_path:
            raise PermissionError(errno.EACCES, "Access is denied", str(path))
        mkdir(path, mode)

    monkeypatch.setattr(os, "mkdir", refusing)
    with pytest.raises(ModelError, match="cannot write in .*: Access is denied"):
        write(tmp_path, b"new")


def test_a_name_may_change_its_case_where_the_system_ignores_case(tmp_path):
    write(tmp_path, b"old", ["Firm.csv"])
    if not (tmp_path / "firm.csv").exists():
        os.link(tmp_path / "Firm.csv", tmp_path / "firm.csv")
    assert write(tmp_path, b"new", ["firm.csv"]) == []
    assert list(read_manifest(tmp_path / "manifest.json")["files"]) == ["firm.csv"]
    assert (tmp_path / "firm.csv").read_bytes() == b"new"


@pytest.mark.parametrize(
    ("name", "cause"),
    [("nul.csv", "`nul` for a device"), ("AUX/t.csv", "`AUX` for a device"), ("10:30.csv", "no `:`"), ("a?.csv", "no")],
)
def test_a_name_that_windows_forbids_is_refused_there(tmp_path, monkeypatch, name, cause):
    with monkeypatch.context() as patch, pytest.raises(ModelError, match=cause):
        patch.setattr(sys, "platform", "win32")
        write_file(tmp_path / name, b"new")
    assert not list(tmp_path.iterdir())


def test_a_drive_or_a_share_is_no_forbidden_name(monkeypatch):
    from hfdsl.support.file_system import check_name

    monkeypatch.setattr(sys, "platform", "win32")
    for start in ("C:/", "C:", "//server/share/", "//?/C:/", "../"):
        check_name(PureWindowsPath(f"{start}console/auxiliary.csv"))
        with pytest.raises(ModelError, match="device"):
            check_name(PureWindowsPath(f"{start}console/aux.csv"))


def test_a_path_that_is_too_long_for_windows_gets_a_hint(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ModelError, match="too long for Windows"):
        patch.setattr(sys, "platform", "win32")
        write_file(tmp_path / ("x" * 300) / "t.csv", b"new")
