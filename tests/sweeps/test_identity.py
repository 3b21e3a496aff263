"""A checkpoint recognizes an arbitrary function by its results, source and values."""

import itertools
import linecache
import os
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest

import kwant_boundaries as kb
from kwant_boundaries.sweeps import (
    CheckpointError,
    PointError,
    _resume,
    load_checkpoint,
)
from kwant_boundaries.sweeps._comparison import differences
from kwant_boundaries.sweeps._errors import brief
from kwant_boundaries.sweeps._fingerprint import describe_function, fingerprint

IMPORTS = """
import dataclasses, enum, functools, os, threading
import kwant, numpy as np, scipy.sparse
"""
SYSTEM = """
lat = kwant.lattice.honeycomb(norbs=1)
lead = kwant.Builder(kwant.TranslationalSymmetry((-1, 0)), time_reversal=1)
lead[lat.shape(lambda r: abs(r[1]) < 2, (0, 0))] = 0
lead[lat.neighbors()] = -1
syst = kwant.Builder()
syst.fill(lead, lambda site: abs(site.pos[0]) < 3, (0, 0))
syst[lat.a(0, 0)] = lambda site, V: 2 * V
syst.attach_lead(lead)
syst.attach_lead(lead.reversed())
"""


CELLS = itertools.count()


def define(source, readable=True):
    """Run `source` like a notebook cell, and return its function f."""
    namespace, name = {"__name__": "__main__"}, f"<cell {next(CELLS)}>"
    if readable:
        linecache.cache[name] = 0, None, source.splitlines(keepends=True), name
    exec(compile(source, name, "exec"), namespace)
    return namespace["f"]


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    return tmp_path / "run"


@pytest.fixture
def expensive(monkeypatch):
    """Make every study too long to be computed again in full."""
    monkeypatch.setattr(_resume, "DOUBT_SECONDS", -1)


def identify(func):
    return describe_function(func).digests


def identity(source):
    return identify(define(IMPORTS + source))


# Each source is run with 1 and with 2 in place of the question mark.
MATTERS = [
    "f = lambda x: ? * x",
    "f = lambda x: [np.sin, np.cos, np.tan][?](x)",
    "t = ?\nf = lambda x: t * x",
    "t = ?\nf = lambda x: globals()['t']",
    "t = ?\nf = lambda x: eval('t')",
    "t = ?\nf = lambda x: [t * y for y in x]",
    "t = ?\ndef f(x):\n class C: a = t\n return C.a",
    "f = (lambda t: lambda x: t * x)(?)",
    "f = lambda x, t=?: t * x",
    "f = lambda x, *, t=?: [t * y for y in x]",
    "f = lambda x, t=?: dict(locals())",
    "f = functools.partial(lambda t, x: t * x, ?)",
    "f = functools.partial(lambda x, **params: params, t=?)",
    "f = functools.partial(np.round, decimals=?)",
    "g = functools.partial(pow, ?)\nf = lambda x: g(x)",
    "p = {'t': [?]}\nf = lambda x: p['t'][0]",
    "a = np.zeros(5000)\na[2500] = ?\nf = lambda x: a @ x",
    "a = np.array([?, None])\nf = lambda x: a[x]",
    "a = ? * scipy.sparse.eye(3).tocsr()\nf = lambda x: a @ x",
    "t = ?\ndef g(x): return t and g(x)\nf = lambda x: g(x)",
    "f = functools.cache(lambda x: ?)",
    "f = np.vectorize(lambda x: ?)",
    "@functools.singledispatch\ndef f(x): return ?",
    "def g(x): return x\n@functools.wraps(g)\ndef f(x): return ? * g(x)",
    "def f(x): return f.t\nf.t = ?",
    "class C:\n t = ?\n def m(self, x): return self.t\nf = C().m",
    "class C:\n @property\n def t(self): return ?\nc = C()\nf = lambda x: c.t",
    "class C:\n @classmethod\n def m(cls, x): return ?\nf = lambda x: C.m(x)",
    "class C:\n @staticmethod\n def m(x): return ?\nf = lambda x: C.m(x)",
    "class C: __slots__ = 't'\nc = C()\nc.t = ?\nf = lambda x: c.t",
    "@dataclasses.dataclass\nclass C: t: int\nc = C(?)\nf = lambda x: c.t",
    "E = enum.Enum('E', 'a b')\ne = E(?)\nf = lambda x: e.value",
    "m = type(os)('settings')\nm.t = ?\ng = lambda c: c.t\nf = lambda x: g(m)",
    "g = [lambda t=t: t for t in (0, 1, 2)]\ng.append(g[?])\nf = lambda x: g",
    # State that looks incidental, but reaches the result.
    "t = ?\ndef f(x):\n out = []\n out.append(t)\n return out",
    "t = [?]\ndef f(x):\n t.append(x)\n return sum(t)",
    "t = ?\ndef f(x):\n global t\n t += 1\n return t",
    "t = ?\ndef f(x):\n if x > t: return 0\n return 1",
    "t = ?\ndef f(x):\n if x > t: x = 0\n if x < 0: raise ValueError\n return x",
    "t = ?\ndef f(x):\n if x < t: return 0\n if x > 5: raise ValueError\n return x",
    "t = ?\ndef f(x):\n while x > t: x -= 1\n return x",
    "t = ?\nf = lambda x: t * (x if x else os._exit(1))",
    "t = ?\ndef g(x):\n if x > t: raise ValueError\n"
    "def f(x):\n try: g(x)\n except ValueError: return 0",
    "t = ?\ndef g(x):\n if x > t: raise StopIteration\nf = lambda x: list(map(g, x))",
    "class C:\n def m(self): self.n += 1\nc = C()\nc.n = ?\nf = lambda x: c.n",
    "class C:\n def m(self): self.n += 1\nc = C()\nc.n = ?\nf = lambda x: vars(c)",
]
INCIDENTAL = [
    "def f(x): return x\ndef unused(): return ?",
    "data = ?\nf = lambda x: int(np.array([x]).data[0])",
    "unused = ?\nf = lambda x: x",
    "def f(x):\n 'Version ?.'\n return x  # ?",
    "calls = [0] * ?\ndef f(x):\n calls.append(x)\n return x",
    "calls = [0] * ?\nf = lambda x: calls.append(x) or x",
    "f = functools.partial(lambda calls, x: calls.append(x) or x, [0] * ?)",
    "n = [?]\ndef f(x):\n n[0] += 1\n return x",
    "n = ?\ndef f(x):\n global n\n n += 1\n return x",
    "def f(x):\n f.n += 1\n return x\nf.n = ?",
    "bad = ?\ndef f(x):\n if x == bad: raise ValueError(f'{bad}')\n return x",
    "bad = ?\ndef f(x):\n if bad and float(x) == 3: raise OSError\n return x",
    "def f(x, bad=?):\n assert x != bad\n return x",
    "bad = ?\ndef f(x):\n if bad and x == 3: os._exit(1)\n return x",
    "bad = {?}\ndef f(x):\n if x in bad:\n  bad.remove(x)\n  raise OSError\n return x",
    "c = [0] * ?\ndef f(x):\n c.append(x)\n if len(c) == 9: raise OSError\n return x",
    "s = {'fail': ?, 'calls': [?]}\ndef f(x):\n s['calls'].append(x)\n"
    " if x == 3 and s['fail']:\n  s['fail'] = False\n  raise OSError\n return x",
    "class C:\n def __call__(self, x):\n  self.n += 1\n  if self.no>x: raise OSError\n"
    "  return x\nf = C()\nf.n = f.no = ?",
    "lock = threading.Lock()\ndef f(x):\n with lock: return x",
]


@pytest.mark.parametrize("source", MATTERS)
def test_what_reaches_the_result_is_checked(source):
    first, again, second = (identity(source.replace("?", n)) for n in "112")
    assert first == again != second


@pytest.mark.parametrize("readable", [True, False])
@pytest.mark.parametrize("source", INCIDENTAL)
def test_incidental_state_does_not_stop_resuming(source, readable, path, request):
    if readable:
        request.getfixturevalue("expensive")
    for n, points in ("0", [4]), ("1", [4, 5]):
        func = define(IMPORTS + source.replace("?", n), readable)
        assert kb.sweep(func, points, checkpoint=path) == points


@pytest.mark.parametrize("readable", [True, False])
def test_layout_does_not_matter(readable, path):
    for source in [
        "import math\nf = lambda x: g(x)\ndef g(x): return math.sin(x) if x else None",
        "math = __import__('math')\nf = lambda x: g(x)\ndef g(x):\n 'Sine.'\n"
        " return (math.sin(x)  # Radians.\n  if x else None)",
    ]:
        assert kb.sweep(define(source, readable), [0], checkpoint=path) == [None]


@pytest.mark.parametrize("readable", [True, False])
@pytest.mark.parametrize(
    "source",
    [
        "f = lambda x: x if x < 9 else ?",
        "f = lambda x: x if x < 9 else x ! 1",
        "t = ?\nf = lambda x: x if x < 9 else t",
        "t = ?\ndef f(x):\n assert (y := x if x < 9 else t) >= 0\n return y",
        "f = functools.partial(lambda t, x: x if x < 9 else t, ?)",
    ],
)
def test_a_change_that_one_point_cannot_show(source, readable, path, monkeypatch):
    monkeypatch.setattr(_resume, "_cheapest", lambda job, keys: keys[0])
    old, new = (source.replace("?", a).replace("!", b) for a, b in ["1+", "2-"])
    kb.sweep(define(IMPORTS + old, readable), range(10), checkpoint=path)
    for verify in True, False:
        with pytest.raises(CheckpointError, match="another sweep"):
            func = define(IMPORTS + new, readable)
            kb.sweep(func, range(10), checkpoint=path, verify=verify)


@pytest.mark.parametrize(
    "result",
    ["t * x", "np.array([1e-20 * t * x])", "[t * x, 1.0]"],
)
def test_a_change_that_only_a_result_shows_gives_a_warning(result, path, monkeypatch):
    func = define(f"{IMPORTS}def f(x):\n t = float(os.environ['T'])\n return {result}")
    monkeypatch.setenv("T", "1")
    kb.sweep(func, [1, 2], checkpoint=path)
    monkeypatch.setenv("T", "1.000000000001")
    kb.sweep(func, [1, 2], checkpoint=path)
    monkeypatch.setenv("T", "1.000001")
    with pytest.warns(RuntimeWarning, match=r"result at the point \d was .* is now"):
        kb.sweep(func, [1, 2], checkpoint=path)
    kb.sweep(func, [1, 2], checkpoint=path, verify=False)

    kb.sweep(func, [3], checkpoint=(other := path.with_name("other")))
    path.write_bytes(path.read_bytes() + other.read_bytes())
    with pytest.warns(RuntimeWarning, match="result at the point [12]"):
        kb.sweep(func, [1, 2, 3], checkpoint=path)


def test_the_cheapest_point_is_computed_again(path, monkeypatch):
    calls = []
    monkeypatch.setattr(_resume.time, "perf_counter", lambda: sum(calls))

    def func(cost):
        calls.append(cost)
        return cost

    for verify, new in (True, [5, 2, 7]), (True, [2]), (False, []):
        count = len(calls)
        kb.sweep(func, [5, 2, 7], checkpoint=path, verify=verify)
        assert calls[count:] == new


@pytest.mark.parametrize("seed", ["", "1"])
def test_a_random_function_goes_on(seed, path):
    source = f"{IMPORTS}rng = np.random.default_rng({seed})\nf = lambda x: rng.random()"
    first = kb.sweep(func := define(source), range(3), checkpoint=path)
    for again in func, define(source):
        with pytest.warns(RuntimeWarning, match="random"):
            assert kb.sweep(again, range(5), checkpoint=path)[:3] == first


@pytest.mark.parametrize("values", [(0.0, 1.0), (4711, 4712), ("Monday", "Tuesday")])
def test_a_result_with_a_coin_a_process_id_or_a_date_resumes(values, path, monkeypatch):
    old, new = values
    func = define(IMPORTS + "f = lambda x: {'square': x * x, 'note': np.note}")
    monkeypatch.setattr(np, "note", old, raising=False)
    kb.sweep(func, [2], checkpoint=path)
    monkeypatch.setattr(np, "note", new)
    with pytest.warns(RuntimeWarning, match=f"was .*{old}.* and is now .*{new}"):
        results = kb.sweep(func, [2, 3], checkpoint=path)
    assert results == [{"square": 4, "note": old}, {"square": 9, "note": new}]


@pytest.mark.parametrize("is_declared", [False, True])
def test_another_release_may_have_other_private_attributes(
    is_declared, path, expensive, monkeypatch
):
    def run(scale, **private):
        model = kb.models.ssh()
        vars(model).update(private)

        def func(x):
            return scale * x * model.params["t2"]

        if is_declared:
            func.checkpoint_identity = lambda: {"model": model, "scale": scale}
        return kb.sweep(func, range(1, 4), checkpoint=path)

    first = run(1, _notes={"old name": 1})
    with pytest.raises(CheckpointError, match="another sweep"):
        run(1)
    monkeypatch.setattr(_resume, "release", lambda: "the next")
    with pytest.raises(CheckpointError, match="scale"):
        run(2)
    with pytest.warns(RuntimeWarning, match="another release.*only in part"):
        assert run(1) == first
    assert run(1) == first


@pytest.mark.parametrize("statement", ["import knobs", "from knobs import W"])
def test_a_module_that_the_function_imports(statement, tmp_path, monkeypatch):
    (tmp_path / "knobs.py").write_text("W = 1")
    monkeypatch.syspath_prepend(tmp_path)
    func = define(f"def f(x):\n {statement}\n return knobs.W if x else W")
    try:
        before = identify(func)
        assert identify(func) == before
        sys.modules["knobs"].W = 2
        assert identify(func) != before
    finally:
        sys.modules.pop("knobs", None)


def test_a_function_that_reads_an_archive(path):
    def run(t):
        np.savez(archive := path.with_name("data.npz"), t=t)
        with np.load(archive) as data:
            return kb.sweep(lambda x: float(data["t"] * x), [1], checkpoint=path)

    assert run(2) == run(2) == [2]
    with pytest.raises(CheckpointError):
        run(3)


def test_models_and_devices_have_the_fingerprints_that_the_releases_stored():
    """Otherwise an old checkpoint is computed again in part, and may get a warning."""
    qwz = kb.models.qwz()
    periods = {"periods": [(1, 0), (1, 1)], "params": qwz.params}
    device = qwz.device(3, 2)
    for edit in kb.add_disorder, kb.devices.add_gate, kb.devices.add_magnetic_field:
        edit(device)
    for thing, stored in [
        (kb.models.ssh(), "1bd847ab9312397f8d1438785cee6d0b"),
        (qwz, "cfb8f29ecae188ca1cbd499b57d33c3a"),
        (
            kb.Model(qwz.template, codim=1, **periods),
            "7627a24734bf8e04b5bb4354ef8c5c74",
        ),
        (kb.models.lieb().build((2, 2)), "51e0c93edbac803e91cbd18132efe7dd"),
        (device, "f4049e8e0da1afd21802289767fd3f29"),
        (device.finalized(), "b17f6f08d5378e02d83d449bdd37b698"),
    ]:
        assert fingerprint(thing) == stored, thing


def test_private_names_of_the_package_do_not_matter():
    model = kb.models.ssh()
    kb.add_disorder(syst := model.build(3))

    def func(x):
        return syst

    before, value = identify(func), syst[next(iter(syst.sites()))]
    members = {"__module__": "kwant_boundaries.sweeps"}
    value.__class__ = type("Renamed", (type(value),), members)
    assert identify(func) == before


@pytest.mark.parametrize("finalize", ["", "syst = syst.finalized()\n"])
@pytest.mark.parametrize(
    "edit",
    [
        "syst[lat.b(0, 0)] = 1e-30",
        "syst[lat.a(0, 0), lat.b(0, 0)] = -1.1",
        "syst[lat.a(0, 0)] = lambda site, V: 3 * V",
        "del syst[lat.a(1, 0)]",
        "del syst[lat.a(0, 0), lat.b(0, 0)]",
        "syst.leads.reverse()",
        "syst.leads[0].builder[lat.a(0, 0)] = 1",
        "syst.leads[0].builder.time_reversal = None",
    ],
)
def test_edit_of_a_system_is_seen(edit, finalize):
    use = f"\n{finalize}f = lambda x: syst"
    assert identity(SYSTEM + use) != identity(SYSTEM + edit + use)


def test_using_a_system_does_not_change_it():
    func = define(
        IMPORTS + SYSTEM + "fsyst = syst.finalized()\n"
        "f = lambda x: (kwant.smatrix(fsyst, x, params={'V': 1}), syst.finalized())"
    )
    before = identify(func)
    func(0.3)
    assert identify(func) == before


def test_identity_is_the_same_in_every_process(tmp_path):
    source = IMPORTS + SYSTEM + "fsyst = syst.finalized()\nnames = {'a', 'b', 'c'}\n"
    source += "f = lambda x: (syst, fsyst, lat, names, x in {'A', 'B', 'C'})\n"
    report = "from kwant_boundaries.sweeps._fingerprint import describe_function\n"
    report += "print(describe_function(f).digests)"
    # A file, since it depends on Python's version whether it keeps the source of -c.
    (script := tmp_path / "study.py").write_text(source + report)
    root = str(Path(kb.__file__).parents[1])
    output = subprocess.check_output(
        [sys.executable, script],
        env=os.environ | {"PYTHONHASHSEED": "random", "PYTHONPATH": root},
        text=True,
    )
    assert output.strip() == str(identify(define(source)))


@pytest.mark.parametrize(
    ("name", "path", "checked"),
    [
        ("model", "/home/me/model.py", True),
        ("solver", "/env/site-packages/solver.py", False),
        ("kwant_boundaries.new", "/checkout/kwant_boundaries/new.py", False),
    ],
)
def test_only_the_users_own_modules_are_read(name, path, checked):
    def version(number):
        module = ModuleType(name)
        module.__file__ = path
        exec(compile(f"def g(x): return {number}", path, "exec"), vars(module))
        return identify(lambda x: module.g(x)), identify(module.g)

    assert [a != b for a, b in zip(version(1), version(2), strict=True)] == [
        checked
    ] * 2


def test_fix_a_crash_and_resume(path, expensive):
    calls, broken, scale = [], True, 2

    def func(x):
        calls.append(x)
        if broken and x == 2:
            raise MemoryError
        return scale * x

    with pytest.raises(PointError):
        kb.sweep(func, range(4), checkpoint=path)
    broken = False
    assert kb.sweep(func, range(4), checkpoint=path) == [0, 2, 4, 6]
    assert calls == [0, 1, 2, 1, 2, 3]

    scale = 3
    with pytest.raises(CheckpointError, match="result at the point"):
        kb.sweep(func, range(4), checkpoint=path)
    func.checkpoint_identity = lambda: load_checkpoint(path).identity
    assert kb.sweep(func, range(4), checkpoint=path) == [0, 2, 4, 6]


def test_joined_jobs_of_a_counting_function_can_be_adopted(path):
    calls, data = [], b""

    def func(x):
        calls.append(x)
        return x

    for x in 1, 2:
        kb.sweep(func, [x], checkpoint=(part := path.with_name(str(x))))
        path.write_bytes(data := data + part.read_bytes())
    func.checkpoint_identity = lambda: load_checkpoint(path).identity
    assert kb.sweep(func, [1, 2, 3], checkpoint=path) == calls == [1, 2, 3]


def test_resume_a_function_that_changes_its_params(path, expensive):
    params, tries = {"scale": 2}, {}

    def func(x):
        params["x"], tries[x] = x, tries.get(x, 0) + 1
        if x in (1, 3) and tries[x] == 1:
            raise KeyboardInterrupt
        return params["scale"] * params["x"]

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            kb.sweep(func, range(4), checkpoint=path)
    for _ in range(2):
        assert kb.sweep(func, range(4), checkpoint=path) == [0, 2, 4, 6]

    params["scale"], before = 3, path.read_bytes()
    for _ in range(2):
        with pytest.raises(CheckpointError, match="another sweep"):
            kb.sweep(func, range(4), checkpoint=path)
    assert path.read_bytes() == before


def test_a_system_with_swapped_parameters_is_another_system(tmp_path):
    syst = kb.models.ssh().build(3)

    def run(builder):
        fsyst = builder.finalized()
        return kb.sweep(
            lambda t1: fsyst.hamiltonian(0, 3, params={"t1": t1, "t2": 1}),
            [0.5],
            checkpoint=tmp_path / "run",
        )

    assert run(syst) == run(syst) == [-0.5]
    with pytest.raises(kb.sweeps.CheckpointError):
        run(syst.substituted(t1="t2", t2="t1"))


def test_a_mismatch_shows_plain_numbers():
    old, new = ({"params": {"t": t}} for t in (0.3, np.float64(0.2)))
    [text] = differences(old, new, "system").values()
    assert text.endswith("was 0.3 and is now 0.2")
    assert brief({"G": (np.float64(0.5), [np.int64(2)])}) == "{'G': (0.5, [2])}"
