"""Heat a room through a PLC's OPC UA server: first only advise, and then take control.

The PLC is simulated, and listens on the loopback address. Both ends get certificates that last for this
run. This needs the extra "opcua".
"""

import socket
import tempfile
from pathlib import Path

from asyncua import Server, ua
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from asyncua.server.user_managers import CertificateUserManager
from simulated_plc import SimulatedPlc, advise_and_then_control

from srmpc_nb.link import Node, OpcUaLink

NAMESPACE = "urn:example:room"
TYPES = dict.fromkeys(["Air", "Heat", "AskedHeat"], ua.VariantType.Float)
TYPES |= dict.fromkeys(["Counter", "Status", "Heartbeat"], ua.VariantType.UInt16)


def make_link(url, folder, write):
    return OpcUaLink(
        url,
        server_certificate=folder / "plc.der",
        certificate=folder / "controller.der",
        private_key=folder / "controller.pem",
        readings=[Node(f"nsu={NAMESPACE};s=Air", valid=(-30, 60))],
        applied=[f"nsu={NAMESPACE};s=Heat"],
        counter=f"nsu={NAMESPACE};s=Counter",
        inputs=[f"nsu={NAMESPACE};s=AskedHeat"],
        status=f"nsu={NAMESPACE};s=Status",
        heartbeat=f"nsu={NAMESPACE};s=Heartbeat",
        write=write,
    )


class OpcUaPlc(SimulatedPlc):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.nodes = folder, {}

    async def start(self):
        for name in ("plc", "controller"):
            files = self.folder / f"{name}.pem", self.folder / f"{name}.der"
            await setup_self_signed_certificate(*files, f"urn:example:{name}", socket.gethostname(), [], {})
        users = CertificateUserManager()
        await users.add_user(self.folder / "controller.der", "controller")
        server = self.server = Server(user_manager=users)
        await server.init()
        server.set_endpoint("opc.tcp://127.0.0.1:0")  # by default asyncua listens on every interface
        server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        await server.set_application_uri("urn:example:plc")
        await server.load_certificate(self.folder / "plc.der")
        await server.load_private_key(self.folder / "plc.pem")
        index = await server.register_namespace(NAMESPACE)
        for name, kind in TYPES.items():
            node = await server.nodes.objects.add_variable(ua.NodeId(name, index), name, ua.Variant(0, kind))
            await node.set_writable(name in ("AskedHeat", "Status", "Heartbeat"))
            self.nodes[name] = node
        await self.publish()
        await server.start()
        self.url = f"opc.tcp://127.0.0.1:{server.bserver.port}"

    async def stop(self):
        await self.server.stop()

    async def take_commands(self):
        beat = await self.nodes["Heartbeat"].read_value()  # first, since the controller writes it last
        return await self.nodes["AskedHeat"].read_value(), beat

    async def publish(self):
        for name, value in {
            "Air": float(self.air),
            "Heat": float(self.heat),
            "Counter": self.counter,
        }.items():
            await self.nodes[name].write_value(ua.Variant(value, TYPES[name]))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, OpcUaPlc(Path(folder)) as plc:
        advise_and_then_control(plc, lambda write: make_link(plc.url, plc.folder, write))
