"""The settings of the process are as they were once jaxci has returned."""

from concurrent.futures import ThreadPoolExecutor

import jax
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxci
from jaxci.process import one_blas_thread
from jaxci.study import simulate


def blas_threads():
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def three_threads():
    """Start from a known limit that no thread holds, whatever an earlier test has left."""
    if not blas_threads():
        pytest.skip("threadpoolctl cannot control this BLAS")
    before = threadpool_info()

    def settle(limits):
        threadpool_limits(limits, user_api="blas")
        with threadpool_limits(limits, user_api="blas"):  # leaving it lets other threads set one
            pass

    settle(3)
    assert blas_threads() == {3}
    yield
    settle(before)


def test_a_call_restores_the_settings():
    jaxci.fit(simulate(4, 100).data).regions()
    assert blas_threads() == {3} and not jax.config.jax_enable_x64
    with pytest.raises(jaxci.DataError):
        jaxci.fit([[1.0, 2.0]])
    assert blas_threads() == {3}


@pytest.mark.parametrize("leaving", [(0, 1), (1, 0)])
def test_threads_that_overlap_restore_the_limit(leaving):
    contexts = one_blas_thread(), one_blas_thread()
    # The threads outlive the contexts, as those of a pool do.
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        threads = first, second
        for thread, context in zip(threads, contexts, strict=True):
            thread.submit(context.__enter__).result()
            assert thread.submit(blas_threads).result() == {1}
        for k in leaving:
            threads[k].submit(contexts[k].__exit__, None, None, None).result()
        assert blas_threads() == {3}
        with threadpool_limits(2, user_api="blas"):  # and neither keeps the right to set it
            assert blas_threads() == {2}


def test_an_inner_call_leaves_the_limit_to_the_outer_one():
    with one_blas_thread():
        jaxci.fit(simulate(4, 100).data)
        assert blas_threads() == {1}
    assert blas_threads() == {3}
