"""A connection to a PLC, kept in a thread of its own so that no caller waits past its deadline."""

import asyncio
import concurrent.futures
import contextlib
import math
import os
import socket
import struct
import threading
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from .interface import LinkError
from .tags import Tag

T = TypeVar("T")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 0.5  # seconds between attempts
_LOGIN_PAUSE = 30.0  # servers lock an account after a few wrong passwords
_LINGER = struct.Struct("HH" if os.name == "nt" else "ii")


class RefusalError(LinkError):
    """The PLC answered, and said no. The connection is still good."""


class LoginError(LinkError):
    """The PLC does not know this user."""


class Connection(Protocol):
    """One protocol's client. It repeats no request, and any other error than a refusal ends it.

    It raises a `LinkError` only when no request is under way, so that it can then be closed politely.
    """

    name: str

    async def open(self) -> Any:
        """Connect afresh, and return the asyncio transport."""

    async def close(self, *, politely: bool) -> None:
        """Let go of all that `open` took, also if that failed."""

    async def check(self, read: Sequence[Tag], written: Sequence[Tag]) -> None:
        """Raise `RefusalError` unless the PLC has these variables."""

    async def read(self, tags: Sequence[Tag]) -> dict[Tag, float | str]:
        """Each one's raw number, or why it has none. The first is read no later than the others."""

    def requests(self, tags: Sequence[Tag]) -> list[list[Tag]]:
        """The groups that one `write` each can take."""

    async def write(self, raw: Mapping[Tag, float]) -> None: ...

    def dtype(self, tag: Tag) -> np.dtype: ...


class Session:
    """Runs one job at a time, in order. A job that outlasts its caller goes on, and later ones wait for it.

    So a slow handshake ends some time, and a write never overtakes an earlier request.
    """

    def __init__(self, connection: Connection, timeout: float) -> None:
        self._connection, self._timeout = connection, timeout
        self._transport: Any = None
        self._turn = asyncio.Lock()
        self._job: concurrent.futures.Future[Any] | None = None
        self._failure = ""
        self._pause, self._retry_at = _FIRST_PAUSE, -math.inf
        self._loop: asyncio.AbstractEventLoop | None = None
        self.is_closed = False

    def run(self, work: Callable[[], Awaitable[T]], until: float) -> T:
        """Try once."""
        return self.result(self.start(work, until), until)

    def persist(self, attempt: Callable[[], T], until: float) -> T:
        """Repeat `attempt` for as long as it raises `LinkError` and there is time."""
        while True:
            try:
                return attempt()
            except LinkError:
                again_at = max(self._retry_at, time.perf_counter())
                if again_at >= until or self.is_closed:
                    raise
                time.sleep(max(0.0, again_at - time.perf_counter()))

    def start(self, work: Callable[[], Awaitable[T]], until: float) -> concurrent.futures.Future[T]:
        if self.is_closed:
            raise LinkError(f"The link to {self._connection.name} has been closed.")
        if self._loop is None:
            self._loop = asyncio.new_event_loop()
            threading.Thread(target=_serve, args=[self._loop], name="srmpc_nb PLC link", daemon=True).start()
        if self._job is not None:
            self._wait(self._job, until)
        if not self._retry_at <= time.perf_counter() < until:
            raise self._silence()
        self._job = job = asyncio.run_coroutine_threadsafe(self._attempt(work), self._loop)
        return job

    def result(self, job: concurrent.futures.Future[T], until: float) -> T:
        self._wait(job, until)
        if job.cancelled():
            raise LinkError(f"Lost {self._connection.name}: the connection was closed.")
        return job.result()

    def close(self) -> None:
        loop, self._loop, self.is_closed = self._loop, None, True
        if loop is not None:
            job = asyncio.run_coroutine_threadsafe(self._finish(), loop)
            job.add_done_callback(lambda _: loop.call_soon_threadsafe(loop.stop))
            concurrent.futures.wait([job], self._timeout)

    def _wait(self, job: concurrent.futures.Future[Any], until: float) -> None:
        if concurrent.futures.wait([job], max(0.0, until - time.perf_counter())).not_done:
            raise self._silence()

    def _silence(self) -> LinkError:
        return LinkError(self._failure or f"{self._connection.name} did not answer in time.")

    async def _attempt(self, work: Callable[[], Awaitable[T]]) -> T:
        async with self._turn:
            try:
                if self._transport is None:
                    self._transport = await self._connection.open()
                    self._discard_on_close(True)
                result = await work()
            except Exception as error:  # both libraries raise many kinds, from their parsers too
                self._failure = self._described(error)
                if not isinstance(error, RefusalError):
                    await self._drop(politely=isinstance(error, LinkError))
                pause = _LOGIN_PAUSE if isinstance(error, LoginError) else self._pause
                self._retry_at = time.perf_counter() + pause
                self._pause = min(2 * self._pause, _LONGEST_PAUSE)
                raise LinkError(self._failure) from error
            self._failure, self._pause = "", _FIRST_PAUSE
            return result

    def _described(self, error: Exception) -> str:
        if isinstance(error, LinkError):
            return str(error)
        if isinstance(error, TimeoutError):
            return f"{self._connection.name} did not answer in time."
        return f"Lost {self._connection.name}: {str(error) or type(error).__name__}"

    def _discard_on_close(self, discard: bool) -> None:
        """Or the system would go on offering a write for minutes, to arrive when the cable is back."""
        with contextlib.suppress(OSError):  # the other end has closed it already
            option = socket.SOL_SOCKET, socket.SO_LINGER, _LINGER.pack(discard, 0)
            self._transport.get_extra_info("socket").setsockopt(*option)

    async def _drop(self, *, politely: bool) -> None:
        if self._transport is not None:
            if politely:
                self._discard_on_close(False)
            else:
                self._transport.abort()
                await asyncio.sleep(0)  # for the client to learn of it
        self._transport = None
        with contextlib.suppress(Exception):
            async with asyncio.timeout(self._timeout):
                await self._connection.close(politely=politely)

    async def _finish(self) -> None:
        is_idle = not self._turn.locked()
        if self._job is not None:
            self._job.cancel()
        async with self._turn:
            await self._drop(politely=is_idle)


def _serve(loop: asyncio.AbstractEventLoop) -> None:
    with asyncio.Runner(loop_factory=lambda: loop) as runner:  # which ends the libraries' own tasks
        runner.get_loop().run_forever()
