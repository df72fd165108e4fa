import json
import os
import subprocess
import sys
import zipfile

from helpers import ROOT


def test_the_wheel_runs_a_bundled_model_from_any_folder(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")

    def run(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
        return subprocess.check_output(
            [sys.executable, "-m", "hfdsl", *arguments], cwd=tmp_path, env=environment, text=True
        )

    assert str(tmp_path / "site") in run("models")
    assert json.loads(run("solve", "misallocation", "--json"))["scenarios"]["efficient"]["values"]["gain"] > 0
