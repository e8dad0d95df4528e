"""Hold BLAS to one thread: on matrices this small, waking more costs more than it saves."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_limited = threading.Lock()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """The first call to arrive sets the limit and lifts it, and those meanwhile leave it alone.

    The limit is process-wide, and threadpoolctl lets only the thread that set it lift it.
    """
    with ExitStack() as stack:
        if _limited.acquire(blocking=False):
            stack.callback(_limited.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield
