"""Real Modbus and OPC UA servers on the loopback address, with the same variables and the same faults."""

import asyncio
import socket
import struct
import threading
import time

from asyncua import Server, ua
from asyncua.crypto import cert_gen
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from srmpc_nb.link import ModbusLink, Node, OpcUaLink, Register

PATIENCE = 30.0  # seconds for what should take milliseconds, on a machine that may be busy
UNIT, NAMESPACE, PASSWORD = 7, "urn:test:plant", "correct horse"
INPUTS, APPLIED, WORDS = ["u0", "u1", "u2"], ["a0", "a1", "a2"], ["w0", "w1", "w2"]

# The address and the type. u2 lies apart from u0 and u1, so the inputs take two Modbus requests.
VARIABLES = {
    "y": (0, "float64"),
    "signal": (4, "float64"),
    **{name: (8 + 4 * i, "float64") for i, name in enumerate(APPLIED)},
    "counter": (50, "uint16"),
    "u0": (100, "float64"),
    "u1": (104, "float64"),
    "u2": (120, "float64"),
    "status": (124, "uint16"),
    "heartbeat": (130, "int16"),
    **{name: (140 + i, "int16") for i, name in enumerate(WORDS)},
    "single": (150, "float32"),
    "switch": (3, "bool"),
}
FORMATS = {"float64": "d", "float32": "f", "int16": "h", "uint16": "H"}
VARIANTS = {"float64": "Double", "float32": "Float", "int16": "Int16", "uint16": "UInt16", "bool": "Boolean"}


def soon(seconds=PATIENCE):
    return time.perf_counter() + seconds


def eventually(condition):
    until = soon()
    while not (result := condition()):
        assert time.perf_counter() < until, "it never came about"
        time.sleep(0.01)
    return result


class Plc:
    """`values` is its memory, and `writes` has a dict for each write that it was sent.

    Its counter counts each time that it is read. It refuses the variables in `broken`.
    """

    def __init__(self):
        self.loop = asyncio.new_event_loop()
        self.thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self.thread.start()
        self.awake, self.is_up, self.links = threading.Event(), False, []
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.reset()

    def reset(self):
        self.resume()
        while self.links:
            self.links.pop().close()
        self.values, self.writes, self.broken = dict.fromkeys(VARIABLES, 0), [], set()
        self.counts, self.delay, self.on_write = True, 0.0, lambda values: None
        self.start()

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(4 * PATIENCE)

    def start(self):
        if not self.is_up:
            self.call(self.listen())
        self.is_up = True

    def kill(self):
        self.resume()
        if self.is_up:
            self.call(self.shut_down())
        self.is_up = False

    def stall(self):
        """Its thread stops, while the system goes on taking connections and bytes."""
        asleep = threading.Event()
        self.awake.clear()
        self.loop.call_soon_threadsafe(lambda: (asleep.set(), self.awake.wait()))
        assert asleep.wait(PATIENCE)

    def resume(self):
        self.awake.set()

    def close(self):
        self.reset()
        self.kill()
        self.loop.call_soon_threadsafe(self.loop.stop)
        self.thread.join(PATIENCE)
        self.loop.close()

    def get(self, names):
        return [self.values[name] for name in names]

    def read(self, name):
        if name == "counter" and self.counts:
            self.values[name] = (self.values[name] + 1) % 2**16
        return self.values[name]

    def write(self, values):
        self.writes.append(values)
        self.values |= {name: value for name, value in values.items() if name not in self.broken}
        self.on_write(values)

    def link(self, **options):
        """Variables are given by name, or as tags."""

        def tags(given):
            if isinstance(given, dict):
                return {name: tags(each) for name, each in given.items()}
            if isinstance(given, list):
                return [tags(each) for each in given]
            return self.tag(given) if isinstance(given, str) and given in VARIABLES else given

        options = {"readings": ["y"], "inputs": INPUTS, "write": True, "timeout": PATIENCE} | options
        self.links.append(self.connect(**tags(options)))
        return self.links[-1]


class ModbusPlc(Plc):
    def tag(self, name, **options):
        return Register(*VARIABLES[name], word_order="big", **options)

    def connect(self, **options):
        return ModbusLink("127.0.0.1", port=self.port, **{"unit": UNIT} | options)

    async def listen(self):
        bits = [[SimData(0, values=[False] * 32, datatype=DataType.BITS)] for _ in range(2)]
        words = [[SimData(0, count=500, datatype=DataType.REGISTERS)] for _ in range(2)]
        device = SimDevice(UNIT, simdata=(*bits, *words), action=self.access)
        self.server = ModbusTcpServer(device, address=("127.0.0.1", self.port))
        await self.server.serve_forever(background=True)

    async def shut_down(self):
        await self.server.shutdown()
        await asyncio.sleep(0)

    async def access(self, function, start, address, count, registers, new):
        if function == 5 and new:
            self.write({"switch": new[0]} if address == VARIABLES["switch"][0] else {})
        if function not in (3, 16):
            return None
        time.sleep(self.delay)
        written, touched = {}, set()
        for name, (first, kind) in VARIABLES.items():
            if kind != "bool" and address <= first < address + count:
                touched.add(name)
                value = struct.Struct(f">{FORMATS[kind]}")
                words = struct.Struct(f">{value.size // 2}H")
                if new:
                    (written[name],) = value.unpack(words.pack(*new[first - address :][: value.size // 2]))
                else:
                    registers[first : first + value.size // 2] = words.unpack(value.pack(self.read(name)))
        if new:
            self.write(written)
        return ExcCodes.DEVICE_FAILURE if touched & self.broken else None


class OpcUaPlc(Plc):
    """With a `folder` for certificates it offers only secure channels, and wants the password."""

    def __init__(self, folder=None):
        self.folder, self.server, self.logins = folder, None, []
        super().__init__()

    def reset(self):
        self.qualities, self.data_values = {}, []
        super().reset()

    @property
    def url(self):
        return f"opc.tcp://127.0.0.1:{self.port}"

    def tag(self, name, **options):
        return Node(f"nsu={NAMESPACE};s={name}", **options)

    def connect(self, **options):
        usual = {"security": "none"} if self.folder is None else self.credentials
        return OpcUaLink(options.pop("url", self.url), **usual | options)

    def get_user(self, iserver, username=None, password=None, certificate=None):
        self.logins.append(username)
        is_known = self.folder is None or (username, password) == ("operator", PASSWORD)
        return User(role=UserRole.User) if is_known else None

    async def listen(self):
        if self.server is None:
            await self.build()
        await self.server.start()

    async def shut_down(self):
        await self.server.stop()
        await asyncio.sleep(0)

    async def build(self):
        server = self.server = Server(user_manager=self)
        await server.init()
        server.set_endpoint(self.url)
        policies = ["NoSecurity"]
        if self.folder is not None:
            theirs, their_key = make_certificate(self.folder, "server")
            ours, our_key = make_certificate(self.folder, "client")
            self.credentials = {"server_certificate": theirs, "certificate": ours, "private_key": our_key}
            self.credentials |= {"username": "operator", "password": PASSWORD}
            await server.set_application_uri("urn:test:server")
            await server.load_certificate(theirs)
            await server.load_private_key(their_key)
            policies = ["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"]
            policies = [f"{name}_SignAndEncrypt" for name in policies]
        server.set_security_policy([ua.SecurityPolicyType[name] for name in policies])
        self.namespace = await server.register_namespace(NAMESPACE)
        for name, (_, kind) in VARIABLES.items():
            node = await self.add(name, ua.Variant(0, ua.VariantType[VARIANTS[kind]]))
            await node.set_writable(name not in APPLIED)
            server.set_attribute_value_callback(node.nodeid, self.data_value)
        await self.add("text", ua.Variant("open"))
        await self.add("array", ua.Variant([1.0, 2.0]))
        server.iserver.attribute_service.write, self.write_others = (
            self.write_request,
            server.iserver.attribute_service.write,
        )

    async def add(self, name, variant):
        return await self.server.nodes.objects.add_variable(ua.NodeId(name, self.namespace), name, variant)

    def data_value(self, node_id, attribute):
        name = node_id.Identifier
        time.sleep(self.delay if name == "y" else 0)
        quality = "BadDeviceFailure" if name in self.broken else self.qualities.get(name, "Good")
        variant = ua.Variant(self.read(name), ua.VariantType[VARIANTS[VARIABLES[name][1]]])
        return ua.DataValue(variant, ua.StatusCode(getattr(ua.StatusCodes, quality)))

    async def write_request(self, request, *arguments, **options):
        given = {each.NodeId.Identifier: each.Value for each in request.NodesToWrite}
        if not given.keys() <= VARIABLES.keys():
            return await self.write_others(request, *arguments, **options)
        time.sleep(self.delay)
        self.data_values += given.values()
        if any(data.Value.VariantType.name != VARIANTS[VARIABLES[name][1]] for name, data in given.items()):
            return [ua.StatusCode(ua.StatusCodes.BadTypeMismatch)] * len(given)
        self.write({name: data.Value.Value for name, data in given.items()})
        return [
            ua.StatusCode(ua.StatusCodes.BadDeviceFailure if name in self.broken else 0) for name in given
        ]


def make_certificate(folder, name):
    key, paths = cert_gen.generate_private_key(), (folder / f"{name}.der", folder / f"{name}-key.pem")
    names = [x509.UniformResourceIdentifier(f"urn:test:{name}"), x509.DNSName(socket.gethostname())]
    certificate = cert_gen.generate_self_signed_app_certificate(key, name, {}, names, extended=[])
    paths[0].write_bytes(certificate.public_bytes(Encoding.DER))
    paths[1].write_bytes(cert_gen.dump_private_key_as_pem(key))
    return paths
