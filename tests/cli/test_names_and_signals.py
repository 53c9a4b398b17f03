"""Any legal file name works, and no worker outlives the command."""

import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from product_files import saved, science

from blendextract import BlendResult, SeriesResult
from blendextract._cli import main

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's names and /proc")
NAMES = [
    "~frame",
    "~root",
    "a[1]*?",
    "-x",
    "$x^$ 100%",
    "é 星",
    "\udcff",
    "it's\n",
    "http:a",
    "n" * 250,
]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES, ids=ascii)
def test_any_legal_name(tmp_path, monkeypatch, capsys, name):
    monkeypatch.chdir(tmp_path)
    file = name if name == "~root" else f"{name}.fits"
    saved(tmp_path, science()).rename(file)
    assert main(["find", "--plot", "--", file]) == 0
    printed = capsys.readouterr().out.split("them all:\n")[1].split("\n\nOr keep")[0]
    words = shlex.split(printed)[1:] if name != "\udcff" else ["extract", file, "--plot"]
    assert main(words) == 0
    (output,) = tmp_path.glob("*_deblended.fits")
    assert len(BlendResult.read(output.name).spectra) == 3
    assert main(["extract", "--plot", "--overwrite", "--", file, file]) == 0
    assert not SeriesResult.read(output.name).frames["masked"].any()
    assert len(list(tmp_path.iterdir())) == 4


def running_in(group):
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, _, its_group = path.read_text().rpartition(")")[2].split()[:3]
        except OSError:
            continue
        found += [path] * (int(its_group) == group and state != "Z")
    return found


def wait_until(condition):
    for _ in range(1200):
        if condition():
            return True
        time.sleep(0.05)
    return False


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_workers_end_with_the_command(tmp_path, stop):
    files = [str(saved(tmp_path, science()))] * 3000
    words = [sys.executable, "-m", "blendextract", "extract", *files, "--jobs", "2"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(words, cwd=tmp_path, start_new_session=True, **quiet) as job:
        try:
            assert wait_until(lambda: any(tmp_path.glob("*.parts/*.npz")))
            assert len(running_in(job.pid)) >= 3
            job.send_signal(stop)
            assert job.wait() == (143 if stop == signal.SIGTERM else -stop)
            assert wait_until(lambda: not running_in(job.pid))
        finally:
            if running_in(job.pid):
                os.killpg(job.pid, signal.SIGKILL)
    assert any(tmp_path.glob("*.parts/*.npz"))
