import ast
import inspect
import os
import re
import shlex
import subprocess
import sys
from argparse import Namespace

import numpy as np
import pytest
from astropy.io import fits
from blends import BRIGHT, COLUMNS, FAINT, ROWS, assert_recovers, blend, fluxes

from blendextract import BlendResult, SeriesResult
from blendextract._cli import main
from blendextract._cli.progress import Progress
from blendextract._cli.remedies import in_flags
from blendextract._operations import fitting, request, unaided
from blendextract._results import messages

EXTRACT = ["extract", "it's é.fits", "--template", "30", "--sources", "80", "84.5", "--bias", "500"]


def save(truth, name):
    header = fits.Header({"GAIN": 2.0, "RDNOISE": 5.0, "MJD-OBS": 60000.0, "EXPTIME": 10.0})
    fits.writeto(name, np.round(truth.image.data / 2 + 500).astype(np.uint16), header)


@pytest.fixture(autouse=True)
def folder(truth, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(truth, "it's é.fits")


def test_help_needs_no_science_stack():
    command = [sys.executable, "-X", "importtime", "-m", "blendextract", "extract", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--sources" in run.stdout
    assert not any(name in run.stderr for name in ("numpy", "scipy", "astropy", "matplotlib"))


@pytest.mark.slow
def test_the_demo_finds_the_truth_and_replaces_nothing(capsys):
    assert main(["demo"]) == main(["demo"]) == 0
    *_, flux, noise, scatter = map(float, capsys.readouterr().out.split()[-3:])
    np.testing.assert_allclose([flux, noise, scatter], 1, atol=0.06)
    assert len([name for name in os.listdir() if name.startswith("blendextract-demo")]) == 4


def test_extract_writes_spectra_a_picture_and_a_summary(truth, capsys):
    with open("waves.csv", "w") as file:
        file.write("wavelength (nm)\n" + "\n".join(str(500 + k / 4) for k in range(COLUMNS)))
    assert main([*EXTRACT, "--plot", "--wavelengths", "waves.csv"]) == 0
    out, err = capsys.readouterr()
    assert not err
    for part in "2 e-/ADU, from GAIN", "snr", "correlation", "chi2", "rejected", "80.2":
        assert part in out
    result = BlendResult.read("it's é_deblended.fits")
    np.testing.assert_allclose(2 * fluxes(result).sum(axis=1), truth.flux.sum(axis=1), rtol=0.02)
    assert str(result.spectra[1].spectral_axis[4].value) == "501.0"
    assert result.meta["file"] == "it's é.fits"
    with open("it's é_deblended.png", "rb") as file:
        assert file.read(4) == b"\x89PNG"


@pytest.mark.slow
def test_find_prints_a_command_that_works(capsys):
    assert main(["find", "it's é.fits", "--bias", "500"]) == 0
    words = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert main(words[1:]) == 0
    np.testing.assert_allclose(BlendResult.read("it's é_deblended.fits").positions, ROWS, atol=0.05)


def test_a_galaxy_on_the_command_line():
    truth = blend([80.2, 84.2], (15 * FAINT, BRIGHT / 4), extents=[(4, 1), None])
    truth.image.write("host.fits")
    assert (
        main(shlex.split("extract host.fits --template 30 --sources 80:sersic 84 -o out.fits")) == 0
    )
    assert_recovers(BlendResult.read("out.fits"), truth)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["extract", "none.fits", "--sources", "5"], "no such file"),
        (["find", "."], "is a folder"),
        ([*EXTRACT, "--template", "55"], "No star"),
        ([*EXTRACT, "--hdu", "3"], "HDU"),
        ([*EXTRACT, "-o", "it's é.fits", "--overwrite"], "is an input"),
        ([*EXTRACT, "-o", "nowhere/out.fits"], "does not exist"),
        ([*EXTRACT, "--plot", "page.doc"], "must end in"),
        ([*EXTRACT, "--wavelengths", "none.txt"], "Cannot read wavelengths"),
        (["extract", "a.fits", "b.fits", "--sources", "5"], "No frame can be used"),
    ],
)
def test_mistakes_get_one_line_and_leave_nothing(words, cause, capsys):
    assert main(words) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert os.listdir() == ["it's é.fits"]


def test_an_output_is_replaced_only_on_request(capsys):
    assert [main([*EXTRACT, "-o", "out.fits", *more]) for more in ([], [], ["--overwrite"])] == [
        0,
        1,
        0,
    ]
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.slow
def test_a_series_shows_progress_and_survives_an_interruption(capsys, monkeypatch):
    for k in range(4):
        save(blend(np.add(ROWS, k), template=30.3 + k, seed=k), f"f{k}.fits")
    words = shlex.split(
        "extract f?.fits --template 30 --sources 80 84 --bias 500 -o night.fits --plot"
    )
    show = Progress.__call__

    def interrupt(self, stage, done, total):
        if (stage, done) == ("extracting", 2):
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "__call__", interrupt)
    assert main(words) == 130
    assert not os.path.exists("night.fits")
    monkeypatch.setattr(Progress, "__call__", show)
    monkeypatch.setattr("blendextract._cli.progress._LOG_INTERVAL", 0)
    assert main([*words, "--jobs", "2"]) == 0
    err = capsys.readouterr().err
    assert "extracting: 2 of 4" in err
    assert "extracting: 1 of 4" not in err
    np.testing.assert_allclose(
        SeriesResult.read("night.fits").frames["shift"].value, range(4), atol=0.01
    )
    assert sorted(name for name in os.listdir() if "night" in name) == ["night.fits", "night.png"]


def test_a_terminal_gets_one_bar_for_each_stage(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    progress = Progress()
    for stage in "aligning", "extracting":
        for done in 0, 2, 3:
            progress(stage, done, 3)
    bars = [line.split("\r")[-1] for line in capsys.readouterr().err.rstrip().split("\n")]
    assert [bar.split(":")[0] for bar in bars] == ["aligning", "extracting"]
    assert all("3/3" in bar for bar in bars)


def test_a_separation_and_trust_reach_the_fit(truth):
    save(truth, "one.fits")
    words = "extract one.fits --template 30 --sources 80 84 --bias 500 --trust-template"
    assert main([*shlex.split(words), "--separation", "0,1=4.11,0"]) == 0
    result = BlendResult.read("one_deblended.fits")
    assert np.diff(result.positions)[0] == pytest.approx(4.11)
    assert result.meta["options"]["trust_template"]
    with pytest.raises(SystemExit, match="2"):
        main([*shlex.split(words), "--separation", "4.11"])


def test_extract_needs_no_positions():
    assert main(["extract", "it's é.fits", "--bias", "500"]) == 0
    positions = BlendResult.read("it's é_deblended.fits").positions
    np.testing.assert_allclose(positions, [30.3, *ROWS], atol=0.06)


def test_find_draws_its_sources_and_replaces_nothing(capsys):
    words = ["find", "it's é.fits", "--bias", "500", "--plot"]
    assert [main(words), main(words)] == [0, 1]
    assert "give --overwrite" in capsys.readouterr().err
    with open("it's é_sources.png", "rb") as file:
        assert file.read(4) == b"\x89PNG"


def test_a_warning_names_a_flag(capsys):
    assert main([*EXTRACT[:5], "80", "84.5", "105", "--bias", "500"]) == 0
    out = " ".join(capsys.readouterr().out.split())
    assert "accept it with --fix-positions" in out
    assert "fit_positions" not in out


@pytest.mark.parametrize("module", [messages, unaided, fitting, request])
def test_every_remedy_has_a_flag_that_exists(module, capsys):
    with pytest.raises(SystemExit):
        main(["extract", "--help"])
    flags = set(re.findall(r"--[\w-]+", capsys.readouterr().out))
    nodes = list(ast.walk(ast.parse(inspect.getsource(module))))
    docstrings = [node.value for node in nodes if isinstance(node, ast.Expr)]
    texts = [n.value for n in nodes if isinstance(n, ast.Constant) and n not in docstrings]
    text = " ".join(in_flags(t, Namespace()) for t in texts if isinstance(t, str) and " " in t)
    assert set(re.findall(r"--[\w-]+", text)) <= flags
    assert not re.findall(r"\w=|\(\)|[a-z]_[a-z]|ExtendedSource", text)


def test_a_files_name_is_not_taken_for_an_option():
    options = Namespace(files=["disp_axis.fits"])
    text = in_flags("disp_axis.fits: give gain= (--gain), and check disp_axis.", options)
    assert text == "disp_axis.fits: give --gain, and check --disp-axis."


def test_a_log_gets_a_line_only_now_and_then_from_a_long_run(capsys, monkeypatch):
    clock = iter([0, 1, 3, 31, 32, 62])
    monkeypatch.setattr("blendextract._cli.progress.time", Namespace(monotonic=clock.__next__))
    progress = Progress()
    for done in range(1, 6):
        progress("extracting", done, 5)
    assert capsys.readouterr().err == "extracting: 3 of 5 frames\nextracting: 5 of 5 frames\n"


def test_a_terminal_gets_no_bar_from_short_work(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    Progress("step", delay=1e6)("fitting", 3, 3)
    assert not capsys.readouterr().err
