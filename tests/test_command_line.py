"""``python -m kwant_boundaries``."""

import dataclasses
import re
import subprocess
import sys

import numpy as np
import pytest

import kwant_boundaries as kb
from kwant_boundaries import __main__ as cli


@pytest.fixture(autouse=True)
def in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys, monkeypatch):
    """Run the command without saving, and return what it prints and would draw."""

    def run(line, status=0):
        drawn = []
        monkeypatch.setattr(cli, "save_summary", lambda parts, _: drawn.extend(parts))
        assert cli.main(line.split()) == status
        return capsys.readouterr(), [result for _, result in drawn]

    return run


def numbers(label, text):
    return [float(x) for x in re.findall(rf"{label} +(\S+)", text)]


def test_demo_in_a_process_of_its_own(tmp_path):
    command = [sys.executable, "-m", "kwant_boundaries"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stderr == ""
    assert re.findall(r"(\d+) sites", done.stdout) == ["133", "201"]
    assert numbers("energy", done.stdout) == pytest.approx([0, -0.2 * np.sin(2.8)])
    assert numbers("fidelity", done.stdout) == pytest.approx([1, 1], abs=1e-9)
    assert numbers("G =", done.stdout) == [1]
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_output_takes_the_format_of_its_suffix(tmp_path):
    assert cli.main(["lieb", "--set", "dim=3", "--shape", *"222", "-o", "a.pdf"]) == 0
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [b"%PDF"]


@pytest.mark.parametrize(
    "line",
    [
        "lieb --set dim=3 t1=1/2 --set t3=-2 t4=0.25 --shape 3 3 2",
        "--shape 3 3 2 --set t4=25e-2 t3=-2 dim=3 lieb",
    ],
)
def test_settings(run, line):
    printed, _ = run(line)
    assert "(-0.5, 0.25, -2)" in printed.out
    assert "first, first, last" in printed.out


@pytest.mark.parametrize(
    ("text", "kx"), [("-0.4", -0.4), ("-1e-1", -0.1), ("-2pi/3", -2 * np.pi / 3)]
)
def test_negative_momenta(run, text, kx):
    printed, _ = run(f"weyl_semimetal --k {text} -pi --shape 4")
    assert numbers("energy", printed.out) == pytest.approx([np.sin(kx)])
    assert f"({np.cos(kx) - 3:.6g},)" in printed.out


def test_conductance_at_a_chosen_energy(run):
    printed, (_, bands) = run("kagome_chern --shape 3 --energy 9")
    assert numbers("G =", printed.out) == [0]
    assert bands.exact[:, 1] == pytest.approx(2**0.5 * np.cos(bands.values / 2))


def test_wide_wire_says_what_it_leaves_out(run):
    printed, drawn = run("kagome_chern --shape 240")
    assert "left out" in printed.out
    assert [type(result) for result in drawn] == [kb.Overlay]


def test_listed_defaults_have_exact_states(run):
    text = run("--list")[0].out
    entries = re.findall(r"(\w+)\n.*\n  parameters: (.*)\n  defaults: +(.*)", text)
    assert [name for name, _, _ in entries] == kb.models.__all__
    for name, settings, options in entries:
        args = cli._parse(f"{name} --set {settings} {options}".split())
        job = cli._job(name, args)
        assert job.model.params == pytest.approx(getattr(kb.models, name)().params)
        assert all(s.boundary[0] != "extended" for s in job.model.solve(job.k or None))


def test_disagreement_is_a_failure(run, monkeypatch):
    def spoilt(syst, **options):
        return dataclasses.replace(kb.overlay(syst, **options), ok=np.array([False]))

    monkeypatch.setattr(cli, "overlay", spoilt)
    printed, drawn = run("ssh", status=1)
    assert "FAILED" in printed.out
    assert len(drawn) == 1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("breathing_kagom", "Did you mean 'breathing_kagome'"),
        ("ssh --bogus", "--bogus"),
        ("ssh --shape", "--shape"),
        ("ssh --shape 2.5", "2.5"),
        ("ssh --shape -3", "positive"),
        ("ssh --shape 3 3", "1 open direction"),
        ("honeycomb_stack --shape 4 4", "odd"),
        ("ssh --set t1", "NAME=VALUE"),
        ("ssh --set t1=abc", "'abc'"),
        ("ssh --set t1=nan", "finite"),
        ("ssh --set t1=1/0", "finite"),
        ("honeycomb_stack --set delt=1", "Did you mean 'delta'"),
        ("lieb --set dim=2.5", "dim"),
        ("ssh --k 0", "--k is not used"),
        ("strong_ti --k 1", "takes 2"),
        ("ssh --energy 0", "not a wire"),
        ("--shape 3 3", "need a model"),
        ("ssh -o picture.xyz", "format"),
        ("ssh -o missing/picture.png", "no directory"),
        ("ssh -o .", "is a directory"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(run, monkeypatch, line, cause):
    monkeypatch.delattr(kb.Model, "build")
    printed, _ = run(line, status=2)
    [message] = printed.err.splitlines()
    assert cause in message
    assert printed.out == ""
