"""Sweeps give the results of a plain loop, wherever they run."""

import io
import os
import pickle
import sys
import threading
import time
import uuid
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from types import ModuleType

import kwant
import loky
import numpy as np
import pytest
import threadpoolctl

import kwant_boundaries as kb
from kwant_boundaries import _progress
from kwant_boundaries.sweeps import PointError, WorkerError, load_checkpoint
from kwant_boundaries.sweeps._sweep import check_options

ENERGIES = np.linspace(-1.5, 1.5, 12)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module", params=["workers", "processes", "dask"])
def processes(request):
    """The options of a sweep over two other processes."""
    if request.param == "workers":
        yield {"workers": 2}
    elif request.param == "dask":
        yield {"executor": request.getfixturevalue("client")}
    else:
        with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as executor:
            yield {"executor": executor}


def transmission():
    """Return a closure over a system that plain pickle refuses."""
    lat = kwant.lattice.chain(norbs=1)
    syst = kwant.Builder()
    syst[lat(0)] = lambda site, barrier: barrier
    lead = kwant.Builder(kwant.TranslationalSymmetry([-1]))
    lead[lat(0)] = 0
    lead[lat.neighbors()] = -1
    syst.attach_lead(lead)
    syst.attach_lead(lead.reversed())
    fsyst = syst.finalized()
    return lambda e: kwant.smatrix(fsyst, e, params={"barrier": 1}).transmission(1, 0)


def exact_transmission(energy):
    return (4 - energy**2) / (5 - energy**2)


def test_serial_sweep_is_a_plain_loop():
    seen = []
    assert kb.sweep(lambda x: seen.append(x) or x**2, iter([3, 1, 3])) == [9, 1, 9]
    assert seen == [3, 1, 3]
    assert kb.sweep(abs, []) == kb.sweep(abs, [], workers=2) == []


def test_closure_over_a_system(processes):
    result = kb.sweep(transmission(), ENERGIES, **processes)
    np.testing.assert_allclose(result, exact_transmission(ENERGIES), rtol=1e-12)


def test_sites_equal_those_made_in_the_other_process(processes):
    def site(x):
        return kwant.lattice.honeycomb(norbs=1).b(x, 0)

    impurities = {site(1)}
    results = kb.sweep(lambda x: (site(x) in impurities, site(x)), [0, 1], **processes)
    assert [(there, s in impurities) for there, s in results] == [(0, 0), (1, 1)]
    assert kb.sweep(lambda s: s in {site(1)}, impurities, **processes) == [True]


def test_order_of_completion_does_not_matter(processes):
    def first_is_slow(x):
        time.sleep(0.1 * (x == 0))
        return x

    assert kb.sweep(first_is_slow, range(9), **processes) == list(range(9))


def test_points_and_results_may_be_lambdas(processes):
    points = [lambda: 1, lambda: 2]
    results = kb.sweep(lambda f: lambda: -f(), points, **processes)
    assert [result() for result in results] == [-1, -2]


def test_function_goes_to_each_worker_once(processes, tmp_path):
    log = tmp_path / "log"
    sent = []

    def arrive():
        with open(log, "a") as file:
            print(os.getpid(), file=file)

    class Heavy:
        def __reduce__(self):
            sent.append(self)
            return arrive, ()

    heavy = Heavy()
    pids = kb.sweep(lambda _: heavy or os.getpid(), range(30), **processes)
    assert len(sent) == 1
    assert os.getpid() not in pids
    assert sorted(map(int, log.read_text().split())) == sorted(set(pids))


def test_each_sweep_sees_the_current_closure(processes):
    scale = {}
    for scale["value"] in (1, 2):
        result = kb.sweep(lambda x: scale["value"] * x, [1] * 6, **processes)
        assert result == [scale["value"]] * 6


def check_failure(options, path):
    def invert(x):
        if x >= 3:
            raise ValueError("too large")
        return -x

    with pytest.raises(ValueError, match=r"points\[2\] = 3.5 .* too large") as caught:
        kb.sweep(invert, [1, 2, 3.5, 4, 5, 6], checkpoint=path, **options)
    error = caught.value
    assert isinstance(error, PointError)
    assert (error.index, error.point) == (2, 3.5)
    assert type(error.__cause__) is ValueError
    assert error.finished == load_checkpoint(path).results == {0: -1, 1: -2}


def test_failure_in_a_worker(processes, tmp_path):
    check_failure(processes, tmp_path / "run")


def test_failure_in_this_process(tmp_path):
    check_failure({}, tmp_path / "serial")
    with ThreadPoolExecutor(3) as executor:
        check_failure({"executor": executor}, tmp_path / "threads")


def test_warnings_come_home_once(processes):
    def warn(x):
        warnings.warn("close to a band edge", RuntimeWarning, stacklevel=1)
        return x

    with pytest.warns(RuntimeWarning, match="band edge") as caught:
        assert kb.sweep(warn, range(4), **processes) == [0, 1, 2, 3]
    assert sum("band edge" in str(warning.message) for warning in caught) == 1


def overlap_detector():
    def alone(x):
        # The list is shared by all threads of a process, like the state of MUMPS.
        busy = vars(sys).setdefault("points_under_test", [])
        busy.append(x)
        time.sleep(0.01)
        crowded = len(busy) > 1
        busy.remove(x)
        return not crowded

    return alone


def test_threads_take_turns():
    with ThreadPoolExecutor(4) as executor:
        # The list waits for all threads, lest one still be busy in the sweep below.
        unguarded = list(executor.map(overlap_detector(), range(12)))
        assert not all(unguarded)
        assert all(kb.sweep(overlap_detector(), range(12), executor=executor))
        result = kb.sweep(transmission(), ENERGIES, executor=executor)
    np.testing.assert_allclose(result, exact_transmission(ENERGIES), rtol=1e-12)


def test_dask_threads_take_turns_and_are_left_clean(client):
    assert all(kb.sweep(overlap_detector(), range(24), executor=client))
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert "kwant" not in str(plugins)


def test_nested_sweeps_do_not_deadlock():
    with ThreadPoolExecutor(1) as executor:

        def row(n):
            return kb.sweep(abs, range(n), executor=executor)

        assert kb.sweep(row, [1, 2], executor=executor) == [[0], [0, 1]]


def test_worker_on_another_machine_asks_for_the_function():
    class Remote(Executor):
        """Sees none of our files."""

        deliveries = 0

        def submit(self, task, parcel, point):
            self.deliveries += parcel.payload is not None
            if os.path.exists(parcel.path):
                os.remove(parcel.path)
            future = Future()
            future.set_result(task(parcel, point))
            return future

    executor = Remote()
    assert kb.sweep(lambda x: -x, range(50), executor=executor) == [*range(0, -50, -1)]
    assert executor.deliveries == 1


def test_a_worker_with_the_callers_process_id_is_another_process(tmp_path, monkeypatch):
    def warn(point):
        warnings.warn("careful", UserWarning, stacklevel=1)
        return module.W

    # As in two containers, where each has the number 1.
    setup = f"import os; os.getpid = lambda: {os.getpid()}"
    monkeypatch.syspath_prepend(tmp_path)
    module = user_module(tmp_path, monkeypatch)
    module.W = 2
    with (
        ProcessPoolExecutor(1, get_context("spawn"), exec, (setup,)) as executor,
        pytest.warns(UserWarning, match="careful"),
    ):
        assert kb.sweep(warn, [0], executor=executor) == [2]


def blas_threads(_):
    return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())


def test_blas_threads_are_limited(monkeypatch):
    share = max(1, loky.cpu_count() // 2)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", str(share + 1))
    assert max(kb.sweep(blas_threads, range(4), workers=2)) <= share
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as executor:
        assert kb.sweep(blas_threads, [0], executor=executor)[0] <= share


MODULE = """
import dataclasses, functools, threading
W, settings = 1, {'t': 1, 'lock': threading.Lock()}

def t():
    with settings['lock']: return settings['t']

@dataclasses.dataclass
class Point:
    x: int
    offset = 0
    def value(self): return self.x + self.offset + 1000

@functools.cache
def cached(): return W

def f(point):
    return Point(W * point.value() + cached())
"""


def user_module(folder, monkeypatch):
    """Import a module of the user's, and then edit its file."""
    name = f"model_{uuid.uuid4().hex}"
    monkeypatch.setitem(sys.modules, name, module := ModuleType(name))
    module.__file__ = str(source := folder / f"{name}.py")
    exec(compile(MODULE, source, "exec"), vars(module))
    source.write_text(MODULE.replace("1000", "7"))
    return module


def test_workers_need_not_find_a_module(processes, tmp_path, monkeypatch):
    check_module(user_module(tmp_path, monkeypatch), processes)


def test_one_warm_worker_follows_a_module(tmp_path, monkeypatch):
    def worker(_):
        return os.getpid(), loky.process_executor._MAX_MEMORY_LEAK_SIZE

    monkeypatch.syspath_prepend(tmp_path)
    module = user_module(tmp_path, monkeypatch)
    first = kb.sweep(worker, [0], workers=1)
    check_module(module, {"workers": 1})
    module.settings["t"] = 5
    assert kb.sweep(lambda _: module.t(), [0], workers=1) == [5]
    assert kb.sweep(worker, [0], workers=1) == first == [(first[0][0], np.inf)]


def check_module(module, processes):
    def sets(x):
        module.W = x
        return module.f(module.Point(0)).x - module.cached()

    points = [module.Point(1), module.Point(2)]
    for module.W, module.Point.offset in (2, 10), (3, 20):
        module.cached.cache_clear()
        assert kb.sweep(module.f, points, **processes) == list(map(module.f, points))
        assert kb.sweep(lambda _: module.W, [0], **processes) == [module.W]
    assert kb.sweep(sets, [5, 6], **processes) == [5100, 6120]


def test_copies_of_a_generator_give_a_warning(processes):
    rng = np.random.default_rng(0)
    assert kb.sweep(lambda x: rng and x, [1], **processes) == [1]
    with pytest.warns(RuntimeWarning, match="repeat each other's numbers"):
        kb.sweep(lambda _: rng.random(), range(4), **processes)


def test_dask_does_not_merge_equal_points(client):
    for executor in client, client.get_executor():
        assert (
            len({*kb.sweep(lambda _: os.urandom(9), [1] * 8, executor=executor)}) == 8
        )


def test_dead_worker_then_resume(tmp_path):
    path, fixed = tmp_path / "run", tmp_path / "fixed"

    def fragile(x):
        if x == 4 and not fixed.exists():
            os._exit(1)
        return x, fixed.exists()

    with pytest.raises(WorkerError, match="worker died") as caught:
        kb.sweep(fragile, range(6), workers=1, checkpoint=path)
    assert list(caught.value.finished) == [0, 1, 2, 3]
    fixed.touch()
    result = kb.sweep(fragile, range(6), workers=1, checkpoint=path, verify=False)
    assert result == [(x, x >= 4) for x in range(6)]


def test_things_that_cannot_be_pickled():
    class Awkward(Exception):
        def __init__(self, a, b):
            super().__init__(f"{a} and {b}")

    def fail(x):
        raise Awkward(x, x)

    lock = threading.Lock()
    with pytest.raises(TypeError, match="function cannot be sent"):
        kb.sweep(lambda x: lock, [1], workers=1)
    with pytest.raises(PointError, match=r"points\[1\].*point cannot be sent"):
        kb.sweep(str, [1, lock], workers=1)
    with pytest.raises(PointError, match="cannot pickle"):
        kb.sweep(lambda x: threading.Lock(), [1], workers=1)
    with pytest.raises(PointError, match="Awkward: 1 and 1"):
        kb.sweep(fail, [1], workers=1)


@pytest.mark.parametrize(
    "cause",
    [
        KeyError("t1"),
        FileNotFoundError(2, "No such file"),
        np.linalg.LinAlgError("singular"),
        UnicodeDecodeError("utf-8", b"", 0, 1, "bad"),
        kwant.UserCodeError("in a value function"),
    ],
)
def test_error_keeps_its_class_and_can_be_pickled(cause):
    def fail(x):
        raise cause

    with pytest.raises(type(cause), match=r"points\[0\] = \(1, 'a'\)") as caught:
        kb.sweep(fail, [(1, "a")])
    copy = pickle.loads(pickle.dumps(caught.value))
    assert type(copy) is type(caught.value)
    assert (str(copy), copy.point) == (str(caught.value), (1, "a"))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"workers": 0}, ValueError, "positive"),
        ({"workers": 2.0}, TypeError, "whole number"),
        ({"workers": True}, TypeError, "whole number"),
        ({"workers": 2, "executor": Executor()}, ValueError, "not both"),
        ({"executor": ThreadPoolExecutor}, TypeError, "instance"),
        ({"executor": "dask"}, TypeError, "Dask Client"),
        ({"checkpoint": True}, TypeError, "path"),
        ({"verify": "no"}, TypeError, "True or False"),
        ({"progress": "yes"}, TypeError, "True, False or None"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        kb.sweep(abs, [1], **options)


def test_bad_arguments():
    with pytest.raises(TypeError, match="must be a function"):
        kb.sweep([1], abs)
    with pytest.raises(TypeError, match="iterable"):
        kb.sweep(abs, 5)
    with pytest.raises(TypeError, match="Did you mean 'workers'"):
        check_options({"worker": 2})
    with pytest.raises(TypeError, match="Did you mean 'params'"):
        check_options({"parms": {}}, lambda *, params: None)


@pytest.mark.parametrize(
    ("terminal", "delay", "progress", "shown"),
    [
        (True, 0, None, True),
        (True, 1000, None, False),
        (False, 0, None, False),
        (True, 0, False, False),
        (False, 1000, True, True),
    ],
)
def test_progress(monkeypatch, terminal, delay, progress, shown):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", stream := Stream())
    monkeypatch.setattr(_progress, "DELAY", delay)
    kb.sweep(abs, range(5), progress=progress)
    assert "5/5" in stream.getvalue() if shown else not stream.getvalue()


def test_points_on_threads_open_no_bars_of_their_own(monkeypatch, capsys):
    def point(_):
        with _progress.fraction_bar(None):
            return kb.sweep(abs, range(3))

    monkeypatch.setattr(_progress, "_has_audience", lambda: True)
    monkeypatch.setattr(_progress, "DELAY", 0)
    with ThreadPoolExecutor(2) as executor:
        kb.sweep(point, range(2), executor=executor, progress=False)
    assert not capsys.readouterr().err


def test_no_thread_is_left_computing_after_ctrl_c():
    active = []

    def interrupted(x):
        if x == 0:
            raise KeyboardInterrupt
        active.append(x)
        time.sleep(0.05)
        active.remove(x)

    with ThreadPoolExecutor(4) as executor:
        with pytest.raises(KeyboardInterrupt):
            kb.sweep(interrupted, range(20), executor=executor)
        assert active == []
