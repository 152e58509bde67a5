"""What plc_modbus.py and plc_opcua.py share: a heated room, its PLC's program, and the two runs."""

import asyncio
import threading

import numpy as np

import srmpc_nb as sr
from srmpc_nb.link import RealTimeLoop

OWN_HEAT = 2.5  # kW. What the PLC gives when no controller is in charge
WATCHDOG_SAMPLES = 3


class SimulatedPlc:
    """The room moves only in `advance`, so two days pass in a moment. A subclass has the server."""

    def __init__(self):
        self.model, self.x = sr.plants.room().model, np.array([21.0, 19.0])
        self.random = np.random.default_rng(0)
        self.air, self.heat, self.counter = self.x[0], OWN_HEAT, 0
        self.last_beat, self.silent_samples = 0, WATCHDOG_SAMPLES
        self.loop = asyncio.new_event_loop()

    def __enter__(self):
        self.thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self.thread.start()
        self.call(self.start())
        self.scans = asyncio.run_coroutine_threadsafe(self.keep_scanning(), self.loop)
        return self

    def __exit__(self, *error):
        self.scans.cancel()
        self.call(self.stop())
        self.loop.call_soon_threadsafe(self.loop.stop)
        self.thread.join()
        self.loop.close()

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result()

    async def keep_scanning(self):
        while True:
            await self.scan()
            await asyncio.sleep(0.005)

    async def scan(self):
        """The program that docs/plc.md asks of a PLC."""
        asked, beat = await self.take_commands()
        if beat != self.last_beat:
            self.last_beat, self.silent_samples = beat, 0
            self.heat = min(max(asked, 0), 8)
        elif self.silent_samples >= WATCHDOG_SAMPLES:
            self.heat = OWN_HEAT
        self.counter = (self.counter + 1) % 2**16
        await self.publish()

    def advance(self):
        """Let one sample of half an hour pass."""

        async def step():
            await self.scan()
            self.x = self.model.step(self.x, [self.heat]) + self.random.normal(0, np.sqrt([0.01, 0.002]))
            self.air = self.x[0] + self.random.normal(0, 0.1)
            await self.publish()
            self.silent_samples += 1

        self.call(step())


def advise_and_then_control(plc, make_link):
    """One controller serves both runs, so it takes over with what it has learnt."""
    controller = sr.Controller(sr.plants.room(), x0=[21, 19], cov0=[0.01, 0.25])
    for name, write in [("advising", False), ("in control", True)]:
        rows = []

        def note(sample, rows=rows):
            plc.advance()
            if sample.answer is not None:
                rows.append([plc.x[0], plc.heat, sample.answer[0]])

        with make_link(write) as link:
            # With a real plant, give the sample time in seconds as the period, and leave out the deadline.
            loop = RealTimeLoop(controller, link, period=0, deadline=10, safe_input=[3], safe_timeout=30)
            loop.run(96, on_sample=note)
        air, heat, asked = np.mean(rows[48:], axis=0)
        print(f"{name}, air on the second day, °C: {air:.2f}")
        print(f"{name}, heat given, kW: {heat:.2f}")
        print(f"{name}, heat asked for, kW: {asked:.2f}")

    plc.advance()
    print(f"heat after the loop has ended, kW: {plc.heat:.2f}")
    for _ in range(WATCHDOG_SAMPLES):
        plc.advance()
    print(f"heat once the PLC has missed the heartbeat, kW: {plc.heat:.2f}")
