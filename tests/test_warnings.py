"""Warnings have classes, point at the user's line, and can be made errors."""

import ast
import inspect
import re
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import kwant
import numpy as np
import pytest
from studies import LATTICE, device

import kwant_boundaries as kb

PACKAGE = Path(kb.__file__).parent
BASES = {
    kb.AccuracyWarning: [RuntimeWarning],
    kb.AssumptionWarning: [UserWarning],
    kb.CheckpointWarning: [RuntimeWarning],
    kb.IncompleteWarning: [UserWarning, RuntimeWarning],
    kb.ValidityWarning: [RuntimeWarning],
}


@pytest.fixture(scope="module")
def nodes():
    """The calls and the classes in the package's source, with their files."""
    found = {ast.Call: [], ast.ClassDef: []}
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if type(node) in found:
                found[type(node)].append((path.name, node))
    return found


def test_filters_for_the_built_in_classes_catch_ours():
    public = {getattr(kb, name) for name in kb.__all__ if name.endswith("Warning")}
    assert public == BASES.keys()
    assert all(issubclass(ours, base) for ours in BASES for base in BASES[ours])


def test_every_warning_goes_through_the_helper_with_one_of_our_classes(nodes):
    for file, call in nodes[ast.Call]:
        name = ast.unparse(call.func)
        assert name != "warnings.warn" or file == "_warnings.py", (file, call.lineno)
        if name == "warn":
            category = ast.unparse(call.args[1])
            assert category not in ("UserWarning", "RuntimeWarning"), file
        if name == "warnings.filterwarnings":  # Only Kwant's are told by their text.
            assert "plotly" in ast.unparse(call), (file, call.lineno)


def test_no_two_classes_share_a_name(nodes):
    names = Counter(node.name for _, node in nodes[ast.ClassDef])
    assert [name for name, count in names.items() if count > 1] == []


def random_device():
    """Return a device whose randomness is noticed only when a point is computed."""
    syst, rng = device(0), np.random.default_rng(0)
    syst[LATTICE(2, 1)] = lambda site, W: W and rng.normal()
    return syst


def lieb_wire():
    """Return a device whose leads have a flat band at zero."""
    chain = kwant.lattice.chain(norbs=2)
    wire = kwant.Builder(kwant.TranslationalSymmetry([1]))
    wire[chain(0)], wire[chain(0), chain(1)] = np.zeros((2, 2)), np.diag([1, 0])
    return kb.attach_leads(wire, 2)


MISSPELT = {"params": {"V": 1, "VV": 1, "Vs": 0, "v": 2}}
SCAN = {"params": {"V": 1}, "over": ("W", [0, 1])}


def in_threads():
    with ThreadPoolExecutor(2) as executor:
        kb.conductance(random_device(), 0.1, **SCAN, executor=executor)


@pytest.mark.parametrize(
    "call",
    [
        lambda: kb.spectrum(device(0), **MISSPELT),
        lambda: kb.conductance(device(0), 0.1, **MISSPELT),
        lambda: kb.conductance(lieb_wire(), [0, 0.1]),
        lambda: kb.conductance(random_device(), 0.1, **SCAN),
        lambda: kb.conductance(random_device(), 0.1, **SCAN, workers=2),
        lambda: kb.sweep(lambda _: kb.spectrum(device(0), **MISSPELT), [0], workers=2),
        in_threads,
    ],
)
def test_a_warning_points_at_the_users_line(call):
    with pytest.warns(tuple(BASES)) as caught:
        call()
    lines, first = inspect.getsourcelines(call)
    places = {(warning.filename, warning.lineno) for warning in caught}
    assert places == {(__file__, first + len(lines) - 1)}


@pytest.mark.parametrize("workers", [None, 2])
def test_the_line_for_batch_jobs_stops_a_sweep_and_stores_no_doubt(workers, tmp_path):
    manual = Path(__file__).parents[1] / "docs" / "api.md"
    [line] = re.findall(r"warnings\.simplefilter\(.*?\)", manual.read_text("utf-8"))

    def conductances(energy):
        return kb.conductance(lieb_wire(), [energy]).tolist()

    with warnings.catch_warnings(action="ignore"):
        exec(line)
        for _ in range(2):
            with pytest.raises(kb.IncompleteWarning) as caught:
                kb.sweep(
                    conductances, [1, 0], workers=workers, checkpoint=tmp_path / "a"
                )
            assert list(caught.value.finished) == [0]


def test_a_misspelt_axis_gets_an_error_and_no_warning():
    with pytest.raises(kb.ParameterError, match="over names"):
        kb.conductance(device(0), 0.1, params={"V": 1}, over=("v", [0, 1]))
