"""Runs a blocking library's calls on one thread of their own."""

import asyncio
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")
_Jobs = SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]


def _work(jobs: _Jobs) -> None:
    while job := jobs.get():
        call, future = job
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(call())
            except BaseException as error:
                future.set_exception(error)
            del call, future
        del job  # or the last call would keep its owner, and so this thread, alive


class Worker:
    """Unlike a `ThreadPoolExecutor`'s thread, one that hangs does not keep the process alive."""

    def __init__(self, name: str) -> None:
        self._jobs: _Jobs = SimpleQueue()
        threading.Thread(target=_work, args=(self._jobs,), name=name, daemon=True).start()
        weakref.finalize(self, self._jobs.put, None)

    def submit(self, call: Callable[[], T]) -> "asyncio.Future[T]":
        future: Future[T] = Future()
        self._jobs.put((call, future))
        return asyncio.wrap_future(future)
