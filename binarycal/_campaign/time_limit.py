"""A limit on the time that one run may take."""

import contextvars
import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import Future
from numbers import Real
from typing import TypeVar

from binarycal._errors import InputError
from binarycal._text import option, quoted

Result = TypeVar("Result")


class Overdue(Exception):
    """Not a `TimeoutError`, which the simulator may raise for reasons of its own."""


def check_timeout(timeout: object) -> float | None:
    if timeout is None:
        return None
    if isinstance(timeout, bool) or not (isinstance(timeout, Real) and float(timeout) > 0):
        raise InputError(
            f"{option('timeout')} must be a positive number of seconds, not {quoted(timeout)}."
        )
    return min(float(timeout), threading.TIMEOUT_MAX)


def within(timeout: float | None, call: Callable[[], Result]) -> Result:
    """The result of `call`, or `Overdue`.

    A thread needs no pickling, and works in any executor's worker, where a signal would not.
    """
    if timeout is None:
        return call()
    result: Future[Result] = Future()

    def work() -> None:
        try:
            value = call()
        except BaseException as error:
            result.set_exception(error)
        else:
            result.set_result(value)

    thread = threading.Thread(target=contextvars.copy_context().run, args=(work,), daemon=True)
    thread.start()
    try:
        thread.join(timeout)
        if not result.done():
            raise Overdue
    finally:
        if not result.done():  # a loop that was left to spin would slow every later run
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
            )
    return result.result()
