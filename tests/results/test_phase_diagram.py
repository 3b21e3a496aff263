"""A phase diagram is a loop over a grid, in which a closed gap is NaN."""

import functools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kwant_boundaries as kb
from kwant_boundaries.topology import ClosedGapError, ConvergenceError

SSH = kb.models.ssh()
T1, T2 = np.array([0.5, 1, 2]), [1, 2]


def winding(t1, t2):
    return abs(kb.topology.winding_number(SSH, params={"t1": t1, "t2": t2}))


def test_the_phases_of_the_ssh_chain(tmp_path):
    expected = [[1, 1], [np.nan, 1], [0, np.nan]]
    path = tmp_path / "run"
    kb.phase_diagram(winding, ("t1", T1[1:]), ("t2", T2), checkpoint=path)
    for options in {}, {"checkpoint": path}:
        diagram = kb.phase_diagram(winding, ("t1", T1), ("t2", T2), **options)
        assert_array_equal(diagram.values, expected)
        assert list(diagram.reasons) == [(1, 0), (2, 1)]
    assert path.read_bytes().count(b'"result"') == 6
    assert repr(diagram) == (
        "<PhaseDiagram: winding at 3 values of t1 × 2 values of t2; 0 at 1 point, "
        "1 at 3 points, undefined at 2 points>"
    )
    line = kb.phase_diagram(functools.partial(winding, t2=1), ("t1", T1))
    assert_array_equal(line, np.array(expected)[:, 0])
    assert (line.quantity, line.params) == ("winding", {"t2": 1})


def test_a_function_may_return_an_array():
    def polarization(t1):
        return kb.topology.polarization(SSH, params={"t1": t1})

    values = kb.phase_diagram(polarization, ("t1", T1)).values
    assert values.shape == (3, 1)
    assert np.isnan(values[1]) and abs(values[0] - values[2]) == pytest.approx(0.5)


def test_the_threshold_of_a_closed_gap_belongs_to_the_study(tmp_path):
    def run(least):
        def sign(m):
            if abs(m) < least:
                raise ClosedGapError("The gap is closed.")
            return np.sign(m)

        return kb.phase_diagram(sign, ("m", [1, 0.1]), checkpoint=tmp_path / "run")

    run(0.01)
    with pytest.raises(kb.sweeps.CheckpointError, match="least"):
        run(0.5)


@pytest.mark.parametrize(
    ("error", "values", "message"),
    [
        (ConvergenceError, [0, 1], "not converged at 1 point.*At m=1: No luck"),
        (ClosedGapError, [1, 2], "closed at every point"),
    ],
)
def test_a_nan_that_is_no_phase_boundary_gives_a_warning(error, values, message):
    def func(m):
        if m:
            raise error("No luck.")
        return 0

    with pytest.warns(RuntimeWarning, match=message):
        assert np.isnan(kb.phase_diagram(func, ("m", values)).values[1])


def doubtful(m, text="A doubt."):
    warnings.warn("An old name.", DeprecationWarning, stacklevel=1)
    if m > 0:
        warnings.warn(text, kb.AccuracyWarning, stacklevel=1)
    return m, np.nan if m == 2 else 0


@pytest.mark.filterwarnings("ignore:An old name")
def test_points_with_warnings_are_recorded_and_kept(tmp_path):
    over, expected = ("m", [0, 1, 2]), {(1,): "A doubt.", (2,): "A doubt."}
    with pytest.warns(kb.AccuracyWarning) as caught:
        diagram = kb.phase_diagram(doubtful, over)
    assert [str(each.message) for each in caught].count("A doubt.") == 1
    assert diagram.warnings == expected and not diagram.reasons
    assert repr(diagram).endswith("undefined at 1 point, warnings at 2 points>")
    with pytest.raises(kb.AccuracyWarning, match="At m=1"):
        kb.phase_diagram(doubtful, over)

    def remote(m):
        if m > 0:
            warnings.warn("A doubt.", kb.AccuracyWarning, stacklevel=1)
        return m

    warnings.simplefilter("ignore", kb.AccuracyWarning)
    for workers in 2, None:  # The second call finds all points in the file.
        options = {"workers": workers, "checkpoint": tmp_path / "run"}
        assert kb.phase_diagram(remote, over, **options).warnings == expected
    kb.save(diagram, tmp_path / "diagram.npz")
    assert kb.load(tmp_path / "diagram.npz").warnings == expected


@pytest.mark.filterwarnings("ignore:A doubt")
def test_a_new_warning_is_no_change_of_a_stored_result(tmp_path, monkeypatch):
    def func(m):
        return np.cos(m)

    kb.phase_diagram(func, ("m", [0]), checkpoint=tmp_path / "run")
    monkeypatch.setattr(
        np, "cos", lambda m: warnings.warn("A doubt.", stacklevel=1) or 1
    )
    assert kb.phase_diagram(func, ("m", [0]), checkpoint=tmp_path / "run").values == 1


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((lambda m: 1 / m, ("m", np.arange(2))), ZeroDivisionError, "^At m=0: div"),
        ((lambda m: {}["t"], ("m", [1])), KeyError, r"^At m=1: 't' \(KeyError\)"),
        ((lambda m: None, ("m", [1])), TypeError, "not NoneType"),
        ((lambda m: 1j, ("m", [1])), TypeError, "complex"),
        ((lambda m: [1] * m, ("m", [1, 2])), ValueError, r"\(2,\) at m=2"),
        ((lambda x: 1, ("m", [1])), TypeError, r"func\(m=...\).*arguments are x"),
        ((SSH, ("m", [1])), TypeError, "must be a function"),
        ((winding, "t1", [1]), TypeError, "pair"),
        ((winding, ("t1", 1)), TypeError, "list or an array"),
        ((winding, ("t1", [])), ValueError, "empty"),
        ((winding, ("t1", [[1], [1, 2]])), ValueError, "one number"),
        ((winding, ("t1", T1), ("t1", T2)), ValueError, "twice"),
        ((winding, ("t1", range(10**4)), ("t2", range(10**4))), ValueError, "limit"),
    ],
)
def test_mistakes_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        kb.phase_diagram(*arguments)
