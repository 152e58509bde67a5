"""A long build's progress, on a terminal only."""

import functools
import threading
from collections.abc import Iterable
from typing import Any, TypeVar, cast

T = TypeVar("T")

PATIENCE = 1.5  # seconds before a bar shows


@functools.cache
def _bar() -> Any:
    from tqdm import tqdm  # slow to import

    class Bar(tqdm):
        monitor_interval = 0  # or it would leave a thread that wakes during the control loop

    Bar.set_lock(threading.RLock())  # its own is between processes, and settles how the program may start any
    return Bar


def shown(items: Iterable[T], title: str, unit: str) -> Iterable[T]:
    return cast(Iterable[T], _bar()(items, title, unit=f" {unit}", delay=PATIENCE, leave=False, disable=None))
