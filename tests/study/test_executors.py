"""A study gives the same table on threads, processes and Dask, and survives lost tasks."""

import itertools
import multiprocessing
import os
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import jaxci
from jaxci import study

SETTINGS = {"d": 3, "n": [50, 80], "effect": True}
METHODS = {"lrt": "lrt", "half": jaxci.SplitLRT(ratio=0.5), "bootstrap": "bootstrap_gds"}
run = partial(study.run, SETTINGS, progress=False)


def assert_same(results, expected):
    assert results["error"].isna().all()
    pd.testing.assert_frame_equal(results.drop(columns="seconds"), expected.drop(columns="seconds"))


@pytest.fixture(scope="module")
def serial():
    return run(METHODS, 6)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # Without a dashboard the scheduler still serves HTTP: keep that on loopback, on a free port.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, scheduler_kwargs=scheduler, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_threads_with_several_replications_in_a_task():
    with ThreadPoolExecutor(3) as pool:
        assert_same(run("naive", 201, executor=pool), run("naive", 201))


@pytest.mark.slow
def test_spawned_processes(serial):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(run(METHODS, 6, executor=pool), serial)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="cannot fork")
def test_a_forking_pool_is_refused():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(ValueError, match="spawn"):
        run("lrt", 1, executor=pool)


@pytest.mark.slow
def test_dask(client, serial):
    assert_same(run(METHODS, 6, executor=client.get_executor()), serial)
    with pytest.raises(ValueError, match="get_executor"):
        run(METHODS, 6, executor=client)


def test_dask_with_one_worker_lost(client, tmp_path):
    expected = run("naive", 10)
    fatal_seed, trace = int(expected.seed[4]), tmp_path / "lost"

    def ends_its_worker_once(data, cause, effect, alpha, seed):
        if seed == fatal_seed and not trace.exists():
            trace.write_text(str(os.getpid()))
            os._exit(1)
        return study.naive_region(data, cause, effect, seed=seed)

    workers = set(client.run(os.getpid).values())
    results = run({"naive": ends_its_worker_once}, 10, executor=client.get_executor())
    assert int(trace.read_text()) in workers
    assert_same(results, expected)
    client.wait_for_workers(2)  # the replacement must be up before the cluster can close


class ScriptedExecutor(Executor):
    """Runs each task at once, unless the script gives that task's number another outcome."""

    def __init__(self, script):
        self.script, self.count, self.futures = script, itertools.count(), []

    def submit(self, function, *arguments):
        outcome, future = self.script.get(next(self.count)), Future()
        if outcome == "refused":
            raise RuntimeError("no more tasks")
        if outcome is None:
            future.set_result(function(*arguments))
        elif outcome == "cancelled":
            future.cancel()
        elif outcome != "waiting":
            future.set_exception(outcome)
        self.futures.append(future)
        return future


def test_lost_refused_and_cancelled_tasks_are_recorded():
    executor = ScriptedExecutor({0: OSError("worker gone"), 2: "refused", 4: "cancelled"})
    results = run("naive", 4, executor=executor)
    assert list(results.error.dropna()) == [
        "OSError: worker gone",
        "RuntimeError: no more tasks",
        "CancelledError: ",
    ]
    assert list(results.seed) == list(run("naive", 4).seed)
    assert list(study.summarize(results).failures) == [3, 0]


def test_an_executor_that_is_shut_down_ends_the_run():
    executor = ThreadPoolExecutor(1)
    submitted = threading.Semaphore(0)

    class Counting(Executor):
        def submit(self, *arguments):
            future = executor.submit(*arguments)
            submitted.release()
            return future

    def shuts_down(data, cause, effect, alpha, seed):
        for _ in range(8):
            assert submitted.acquire(timeout=60)
        executor.shutdown(wait=False, cancel_futures=True)
        return study.naive_region(data, cause, effect, seed=seed)

    results = []
    runner = threading.Thread(
        target=lambda: results.append(run({"naive": shuts_down}, 4, executor=Counting())),
        daemon=True,
    )
    runner.start()
    runner.join(120)
    assert list(results[0].error.fillna("")) == ["", *["CancelledError: "] * 7]


def test_an_interrupt_keeps_finished_tasks_and_cancels_the_rest():
    executor = ScriptedExecutor({4: KeyboardInterrupt(), 5: "waiting"})
    results = run("naive", 3, executor=executor)
    assert results.attrs["interrupted"]
    assert executor.futures[5].cancelled()
    assert_same(results, run("naive", 2))
