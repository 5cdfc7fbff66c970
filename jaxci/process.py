"""Process-wide settings that apply only while jaxci computes, and are restored afterwards."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

from jaxci.errors import one_warning_of_each_kind

_BLAS_LOCK = threading.Lock()


def shared_by_threads(
    setting: Callable[[], AbstractContextManager[object]],
) -> Callable[[], AbstractContextManager[None]]:
    """Let several threads share one context that changes a process-wide setting.

    The first thread to enter applies the setting, and the last to leave restores it. If each thread
    saved and restored the setting itself, two that overlap could leave it changed permanently.
    """
    lock = threading.Lock()
    open_context = ExitStack()
    active_threads = 0

    @contextmanager
    def shared() -> Iterator[None]:
        nonlocal active_threads
        with lock:
            if not active_threads:
                open_context.enter_context(setting())
            active_threads += 1
        try:
            yield
        finally:
            with lock:
                active_threads -= 1
                if not active_threads:
                    open_context.close()

    return shared


@contextmanager
def public_call() -> Iterator[None]:
    """The context of `fit` and of a model's methods."""
    with one_warning_of_each_kind(), one_blas_thread():
        yield


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within this context.

    The matrices here are too small to gain from more threads, and BLAS's threads can wait for a
    long time if one core is busy.

    Only the thread that lowered a limit can reliably restore it: MKL and OpenMP keep a limit for
    each thread, and threadpoolctl 3.8 ignores all but the first thread to set OpenBLAS's. So a
    thread that finds the limit at 1 leaves it alone, and may finish its work after the limit has
    been lifted.
    """
    with ExitStack() as lowered:
        with _BLAS_LOCK:
            for library in _blas_libraries():
                if _threads(library) != 1:
                    with ExitStack() as attempt:
                        attempt.enter_context(library.limit(limits=1))
                        # If the call had no effect, another of the caller's threads controls the
                        # limit, and there is nothing to restore.
                        if _threads(library) == 1:
                            lowered.push(attempt.pop_all())
        yield


@cache
def _blas_libraries() -> list[ThreadpoolController]:
    """Return a controller for each BLAS library by itself. NumPy and SciPy bring one each."""
    blas = ThreadpoolController().select(user_api="blas")
    return [blas.select(filepath=library.filepath) for library in blas.lib_controllers]


def _threads(library: ThreadpoolController) -> int | None:
    return library.lib_controllers[0].num_threads
