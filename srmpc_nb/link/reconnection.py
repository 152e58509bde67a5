"""A link that outlives an unplug. To the loop, the outage is a run of lost samples."""

import math
import time

from .interface import Link, LinkError, Reading, Vector, check_seconds

_RETRY_SECONDS = 0.05


class ReconnectingLink:
    """Once `link` is lost, it carries only `safe_input` until the device has confirmed that.

    `LinkError` is raised when `timeout` has passed since the loss with no ordinary input confirmed.
    """

    def __init__(self, link: Link, safe_input: Vector, timeout: float) -> None:
        if isinstance(timeout, bool):
            raise TypeError(f"reconnect_timeout must be a number of seconds or None, got {timeout!r}")
        self._timeout = math.inf if timeout == math.inf else check_seconds("reconnect_timeout", timeout)
        reopen = getattr(link, "reopen", None)
        if not callable(reopen):
            raise TypeError(f"reconnect_timeout needs a link with a method reopen(), got {link!r}")
        self._link, self._reopen, self._safe_input = link, reopen, safe_input
        self._give_up_at: float | None = None
        self.is_down = False

    @property
    def nu(self) -> int:
        return self._link.nu

    def lose(self, cause: LinkError) -> None:
        """Take the device as gone, and raise if it has been for too long."""
        self.is_down = True
        if self._give_up_at is None:
            self._give_up_at = time.perf_counter() + self._timeout
        elif time.perf_counter() >= self._give_up_at:
            raise LinkError(f"The device did not come back within {self._timeout:g} s. {cause}") from cause

    def measure(self, sample: int, until: float) -> Reading | None:
        try:
            if self.is_down:
                self._restore(self._safe_input, min(until, self._give_up_at or until))
            return self._link.measure(sample, until)
        except LinkError as error:
            self.lose(error)
            return None

    def apply(self, sample: int, u: Vector, status: int, until: float) -> Vector | None:
        try:
            applied = self._link.apply(sample, u, status, until)
        except LinkError as error:
            self.lose(error)
            return None
        if applied is not None:
            self._give_up_at = None
        return applied

    def make_safe(self, u: Vector, until: float) -> Vector:
        self._give_up_at = None  # a run starts or ends
        return self._restore(u, until)

    def _restore(self, u: Vector, until: float) -> Vector:
        while True:
            try:
                self._reopen()
                taken = self._link.make_safe(u, until)
            except LinkError:
                if time.perf_counter() + _RETRY_SECONDS >= until:
                    raise
                time.sleep(_RETRY_SECONDS)
            else:
                self.is_down = False
                return taken
