import os
import shutil
from pathlib import Path

import pytest

from hfdsl.support import cache, object_cache

posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")


@pytest.fixture
def entry(tmp_path, monkeypatch):
    monkeypatch.setenv("HFDSL_CACHE", str(tmp_path / "cache"))
    path = cache.write("kind", "name", b"content")
    assert cache.read("kind", "name") == b"content"
    return path


def test_keys_tell_where_parts_end():
    assert cache.content_key("ab", "c") != cache.content_key("a", "bc") == cache.content_key(b"a", b"bc")


@pytest.mark.parametrize("damage", [lambda raw: raw[:-1], lambda raw: b"C" + raw[1:], lambda raw: b""])
def test_a_damaged_entry_is_a_miss(entry, damage):
    entry.write_bytes(damage(entry.read_bytes()))
    assert cache.read("kind", "name") is None


def test_an_entry_serves_only_under_its_own_name(entry):
    entry.rename(entry.with_name("other"))
    assert cache.read("kind", "other") is None


@posix
@pytest.mark.parametrize("level", range(3))
def test_what_others_can_write_is_a_miss(entry, level):
    [entry, *entry.parents][level].chmod(0o777)
    assert cache.read("kind", "name") is None


@posix
def test_another_users_folder_is_neither_read_nor_written(entry, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
    assert cache.read("kind", "name") is cache.write("kind", "new", b"") is None


def test_a_cache_that_is_off_or_cannot_be_made_is_skipped(entry, monkeypatch):
    for place in ("off", entry / "below a file"):
        monkeypatch.setenv("HFDSL_CACHE", str(place))
        assert cache.write("kind", "name", b"") is cache.read("kind", "name") is None


def test_a_checkout_on_windows_or_a_mac_is_the_same_version(tmp_path, monkeypatch):
    expected, package = object_cache.code_digest(), Path(object_cache.__file__).parents[1]
    copy = shutil.copytree(package, tmp_path / "hfdsl", ignore=shutil.ignore_patterns("__pycache__"))
    grammar = Path(shutil.copy(object_cache.GRAMMAR, tmp_path))
    for path in [grammar, *copy.rglob("*.py")]:
        path.write_bytes(path.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    (copy / "._api.py").write_bytes(b"attributes")
    monkeypatch.setattr(object_cache, "__file__", str(copy / "support" / "object_cache.py"))
    monkeypatch.setattr(object_cache, "GRAMMAR", grammar)
    assert object_cache.code_digest.__wrapped__() == expected
    (copy / "api.py").write_text("other = 1")
    assert object_cache.code_digest.__wrapped__() != expected


def test_the_entry_unused_for_longest_makes_room(entry, monkeypatch):
    monkeypatch.setattr(cache, "_MAX_BYTES_PER_KIND", entry.stat().st_size)
    os.utime(cache.write("kind", "old", b"content"), (0, 0))
    cache.write("kind", "new", b"content")
    assert sorted(path.name for path in entry.parent.iterdir()) == ["name", "new"]
