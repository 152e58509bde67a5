"""A device whose line takes argv[1] bytes for each poll, and then gives None as a full UART does.

It receives each further argument, polls until long after the watchdog, and at last prints what it sent.
"""

import sys

import micropython
from micropython_device import Device

sent, filled, room = bytearray(1000), 0, 0


def send(data):
    global filled, room
    count = min(room, len(data))
    for i in range(count):
        sent[filled + i] = data[i]
    filled, room = filled + count, room - count
    return count or None


def main():
    global room
    device = Device(id, id, send, ny=1, nu=1, safe_input=[-9], watchdog_ms=30)
    width, now = int(sys.argv[1]), 0
    for frames in [bytes.fromhex(argument) for argument in sys.argv[2:]]:
        micropython.heap_lock()
        for poll in range(40):
            room, now = width, now + 10
            device.poll(frames, 0 if poll else len(frames), now)
        micropython.heap_unlock()
    print(sent[:filled].hex())


main()
