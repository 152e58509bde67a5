"""The loop as one would write it in MicroPython: buffers made once, and no NumPy.

The library itself needs CPython. On a microcontroller, use `export_c`.
"""

import random
from array import array

import srmpc_nb as sr

SAMPLES = 2000

controller = sr.Controller(sr.plants.lamp(), x0=(0, 0), cov0=(0, 0.1), budget_us=200)
y = array("d", [0.0])
u = array("d", [0.0, 0.0])
plant = array("d", [0.0, 0.0])  # glow and level; the two functions below stand for the hardware
random.seed(0)


def read_sensor_into(buffer):
    buffer[0] = plant[0] + random.gauss(0, 0.01)


def write_actuators(buffer):
    for _ in range(10):
        plant[0] += 0.05 * (plant[1] * buffer[1] - plant[0])
        plant[1] += 0.05 * (buffer[0] - 0.1 * plant[1])
    plant[1] += random.gauss(0, 0.05**0.5)


squared_error = 0.0
for _ in range(SAMPLES):
    controller.prepare()
    read_sensor_into(y)
    controller.feedback(y, out=u)
    write_actuators(u)
    squared_error += plant[1] ** 2

print(f"level, root mean square: {(squared_error / SAMPLES) ** 0.5:.3f}")
print(f"steps over budget: {controller.timing.overruns}")
