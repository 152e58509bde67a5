"""Heat a room through a PLC's Modbus registers: first only advise, and then take control.

The PLC is simulated, and listens on the loopback address. This needs the extra "modbus".
"""

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from simulated_plc import SimulatedPlc, advise_and_then_control

from srmpc_nb.link import ModbusLink, Register

READ_HOLDING, READ_INPUT = 3, 4  # the function codes by which pymodbus's server names its tables


def make_link(port, write):
    return ModbusLink(
        "127.0.0.1",
        port=port,
        readings=[Register(0, "int16", table="input", scale=0.01, valid=(-30, 60))],
        applied=[Register(1, "uint16", table="input", scale=0.001)],
        counter=Register(2, "uint16", table="input"),
        inputs=[Register(0, "uint16", scale=0.001)],
        status=Register(1, "uint16"),
        heartbeat=Register(2, "uint16"),
        write=write,
    )


class ModbusPlc(SimulatedPlc):
    async def start(self):
        bits = [[SimData(0, values=False, datatype=DataType.BITS)] for _ in range(2)]
        words = [[SimData(0, count=3, datatype=DataType.REGISTERS)] for _ in range(2)]
        # With no address, pymodbus would listen on every interface.
        self.server = ModbusTcpServer(SimDevice(1, simdata=(*bits, *words)), address=("127.0.0.1", 0))
        await self.publish()
        await self.server.serve_forever(background=True)
        self.port = self.server.transport.sockets[0].getsockname()[1]

    async def stop(self):
        await self.server.shutdown()

    async def take_commands(self):
        watts, _status, beat = await self.server.async_getValues(1, READ_HOLDING, 0, 3)
        return watts / 1000, beat

    async def publish(self):
        words = [round(100 * self.air) % 2**16, round(1000 * self.heat), self.counter]
        await self.server.async_setValues(1, READ_INPUT, 0, words)


if __name__ == "__main__":
    with ModbusPlc() as plc:
        advise_and_then_control(plc, lambda write: make_link(plc.port, write))
