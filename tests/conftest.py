import gc
from dataclasses import dataclass

import pytest
from hypothesis import settings

from hfdsl.cli.main import main
from hfdsl.compile.graph.binding import FORMS

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def temporary_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HFDSL_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def nothing_compiled():
    """Tests count compilations and patch the compiler, so none may find what another has compiled."""
    FORMS.clear()


@dataclass
class Finished:
    status: int
    out: str
    err: str


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    """Runs `hfdsl ...` in an empty folder."""
    monkeypatch.chdir(tmp_path)
    # The workers of pytest-xdist set a width, which would decide the layout of tables.
    monkeypatch.delenv("COLUMNS", raising=False)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        gc.unfreeze()
        return Finished(stopped.value.code or 0, *capfd.readouterr())

    return run
