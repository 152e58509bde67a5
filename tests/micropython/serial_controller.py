"""The reactor's controller on standard input and output, stepped with the heap locked.

It takes a reading and the applied input, and answers with the input and the status.
"""

import sys
from array import array

import micropython
import reactor_ffi


def main():
    controller = reactor_ffi.Controller()
    y, applied, u = (array(reactor_ffi.TYPECODE, [0] * count) for count in (1, 3, 3))
    is_first = True  # which checks the arrays
    while sys.stdin.buffer.readinto(y) and sys.stdin.buffer.readinto(applied):
        if not is_first:
            micropython.heap_lock()
        controller.prepare(applied)
        controller.feedback(y, u)
        if not is_first:
            micropython.heap_unlock()
        is_first = False
        sys.stdout.buffer.write(array("d", list(u) + [controller.status]))  # noqa: RUF005


main()
