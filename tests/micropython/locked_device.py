"""A device on the REPL's line, served with the heap locked from its first measurement on."""

import micropython
from micropython_device import serve

serve(lambda y: micropython.heap_lock(), lambda u: None, ny=255, nu=1, safe_input=[-9], watchdog_ms=60_000)
