"""A PLC's variables over OPC UA, by asyncua."""

import contextlib
import dataclasses
from collections.abc import Awaitable, Mapping, Sequence
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from ..runtime.extras import import_extra
from .interface import LinkError, check_seconds
from .opcua_security import File, Security
from .plc import PlcLink
from .session import LoginError, RefusalError
from .tags import Tag
from .wiring import Wiring

# By the number that the standard gives each built-in type.
_TYPES = dict(enumerate(map(np.dtype, ("?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8")), 1))
_SESSION_SECONDS = 30  # PLCs have few sessions, and asyncua would have a broken one kept for an hour
_NO_SUCH_VALUE = {"BadNodeIdUnknown", "BadNodeIdInvalid", "BadAttributeIdInvalid"}
_NO_ACCESS = {"BadNotReadable", "BadUserAccessDenied"}
_WRONG_LOGIN = {"BadUserAccessDenied", "BadIdentityTokenInvalid", "BadIdentityTokenRejected"}


@dataclasses.dataclass(frozen=True)
class Node(Tag):
    """A variable by its node id, such as `"ns=3;s=Level"` or `"nsu=urn:plant;s=Level"`.

    Its type is the server's. The id alone will do for a variable with no scale, offset or valid range.
    """

    id: str

    def __post_init__(self) -> None:
        super().__post_init__()
        self._parsed()

    def __str__(self) -> str:
        return f"node {self.id}"

    def _parsed(self) -> Any:
        ua = import_extra("asyncua.ua", "opcua")
        if isinstance(self.id, str):
            with contextlib.suppress(ua.UaError):
                return ua.NodeId.from_string(self.id)
        raise ValueError(f"id must be a node id such as 'ns=3;s=Level', got {self.id!r}")

    def _overlaps(self, other: Any) -> bool:
        return self._parsed().to_string() == other._parsed().to_string()


class OpcUaLink(PlcLink):
    """A `Link` to the OPC UA server at `url`. The variables' jobs are those of `ModbusLink`.

    Only the server that holds `server_certificate` is trusted, and all is signed and encrypted by the policy
    `security`. `certificate` and `private_key` are this client's. All three are PEM or DER files.
    `security="none"` does without them, and takes no password.
    """

    def __init__(
        self,
        url: str,
        *,
        readings: Sequence[Node | str],
        inputs: Sequence[Node | str],
        write: bool,
        applied: Sequence[Node | str] | None = None,
        signals: Mapping[str, Node | str] | None = None,
        counter: Node | str | None = None,
        stale_after: float | None = None,
        heartbeat: Node | str | None = None,
        status: Node | str | None = None,
        timeout: float = 3.0,
        security: str = "Basic256Sha256",
        server_certificate: File | None = None,
        certificate: File | None = None,
        private_key: File | None = None,
        private_key_password: str | None = None,
        username: str | None = None,
        password: str | None = None,
    ) -> None:
        import_extra("asyncua", "opcua")
        url, timeout = _checked_url(url), check_seconds("timeout", timeout)
        wiring = Wiring(
            _as_node,
            readings=readings,
            inputs=inputs,
            write=write,
            applied=applied,
            signals=signals,
            counter=counter,
            heartbeat=heartbeat,
            status=status,
        )
        files = {
            "server_certificate": server_certificate,
            "certificate": certificate,
            "private_key": private_key,
        }
        client = _Client(
            url, Security(security, files, private_key_password, username, password), wiring, timeout
        )
        super().__init__(client, wiring, stale_after=stale_after, timeout=timeout)


def _checked_url(url: str) -> str:
    if isinstance(url, str):
        if "@" in url:
            raise ValueError("url must hold no user or password: give username and password")
        with contextlib.suppress(ValueError):
            parts = urlsplit(url)
            if parts.scheme == "opc.tcp" and parts.hostname:
                return url if parts.port else parts._replace(netloc=f"{parts.netloc}:4840").geturl()
    raise ValueError("url must be a text like 'opc.tcp://plc.example:4840'")


def _as_node(name: str, given: Any) -> Node:
    try:
        return given if isinstance(given, Node) else Node(given)
    except ValueError:
        raise ValueError(
            f"{name} must be a Node or a node id such as 'ns=3;s=Level', got {given!r}"
        ) from None


class _Client:
    """The `Connection` for OPC UA."""

    def __init__(self, url: str, security: Security, wiring: Wiring, timeout: float) -> None:
        self._asyncua = import_extra("asyncua", "opcua")
        self._ua = self._asyncua.ua
        self._security, self._wiring, self._timeout = security, wiring, timeout
        self._client: Any = None
        self._ids: dict[Tag, Any] = {}
        self._types: dict[Tag, int] = {}
        self.name = url

    async def open(self) -> Any:
        client = self._client = self._asyncua.Client(
            self.name, self._timeout, watchdog_intervall=self._timeout
        )
        client.name = client.description = "srmpc_nb"
        client.session_timeout = round(1000 * max(_SESSION_SECONDS, 4 * self._timeout))
        self._security.configure(client)
        try:
            await client.connect()
        except Exception as error:
            self._client = None  # it has closed all that it opened
            raise self._explained(error) from None  # its frames hold the password
        transport = client.uaclient.protocol.transport
        await self._find_nodes()
        return transport

    async def close(self, *, politely: bool) -> None:
        client, self._client = self._client, None
        if client is not None:
            try:
                if not politely:
                    client.disconnect_socket()
                await client.close_session()
                if politely:
                    await client.close_secure_channel()
            finally:
                client.disconnect_socket()

    async def check(self, read: Sequence[Tag], written: Sequence[Tag]) -> None:
        await self._find_nodes()
        faults = []
        for tag, data in zip(read, await self._attribute(read, "Value"), strict=True):
            if _quality(data) in _NO_SUCH_VALUE | _NO_ACCESS:
                faults.append(f"{tag} gave {_quality(data)}")
            elif _quality(data) == "Good" and not isinstance(data.Value.Value, int | float | None):
                faults.append(f"{tag} is not one number")
            elif tag in written and tag not in self._types:
                faults.append(f"{tag} has no type of number")
        for tag, data in zip(written, await self._attribute(written, "UserAccessLevel"), strict=True):
            if _quality(data) == "Good" and not data.Value.Value & self._ua.AccessLevel.CurrentWrite.mask:
                faults.append(f"{tag} may not be written by this user")
        if faults:
            raise RefusalError(f"At {self.name}, {'; '.join(faults)}.")

    async def read(self, tags: Sequence[Tag]) -> dict[Tag, float | str]:
        raw: dict[Tag, float | str] = {}
        for tag, data in zip(tags, await self._attribute(tags, "Value"), strict=True):
            if _quality(data) != "Good":
                raw[tag] = _quality(data)
            else:
                raw[tag] = data.Value.Value if isinstance(data.Value.Value, int | float) else "no number"
        return raw

    def requests(self, tags: Sequence[Tag]) -> list[list[Tag]]:
        return [list(tags)]

    async def write(self, raw: Mapping[Tag, float]) -> None:
        ua, values = self._ua, []
        for tag, number in raw.items():
            variant = ua.Variant(self.dtype(tag).type(number).item(), ua.VariantType(self._types[tag]))
            values.append(ua.DataValue(variant, None))  # some PLCs refuse a status or a timestamp
        results = await self._answer(
            self._client.uaclient.write_attributes([self._ids[tag] for tag in raw], values)
        )
        refused = [
            f"{tag}: {code.name}" for tag, code in zip(raw, results, strict=True) if not code.is_good()
        ]
        if refused:
            if any(code.name in ("BadTypeMismatch", "BadNodeIdUnknown") for code in results):
                await self._find_nodes()  # the PLC may have been given a new program
            raise RefusalError(f"{self.name} refused to write {'; '.join(refused)}.")

    def dtype(self, tag: Tag) -> np.dtype:
        return _TYPES[self._types[tag]]

    async def _find_nodes(self) -> None:
        """A server that has restarted may number its namespaces anew. It takes only a variable's own type."""
        ua, tags = self._ua, self._wiring.all_read
        namespaces = await self._answer(self._client.get_namespace_array())
        for tag in tags:
            node = tag._parsed()  # type: ignore[attr-defined]
            if uri := getattr(node, "NamespaceUri", None):
                if uri not in namespaces:
                    raise LinkError(f"{self.name} has no namespace {uri}. It has {', '.join(namespaces)}.")
                node = ua.NodeId(node.Identifier, namespaces.index(uri))
            self._ids[tag] = node
        declared, values = await self._attribute(tags, "DataType"), await self._attribute(tags, "Value")
        for tag, kind, value in zip(tags, declared, values, strict=True):
            type_id = kind.Value.Value
            if (
                isinstance(type_id, ua.NodeId)
                and type_id.NamespaceIndex == 0
                and type_id.Identifier in _TYPES
            ):
                self._types[tag] = type_id.Identifier
            elif value.Value.VariantType.value in _TYPES:  # a maker's own type, such as a PLC's INT
                self._types[tag] = value.Value.VariantType.value

    async def _attribute(self, tags: Sequence[Tag], name: str) -> list[Any]:
        """Whole data values, since asyncua's `read_values` drops their quality."""
        if not tags:
            return []
        ids = [self._ids[tag] for tag in tags]
        return await self._answer(self._client.uaclient.read_attributes(ids, self._ua.AttributeIds[name]))

    async def _answer(self, request: Awaitable[list[Any]]) -> list[Any]:
        try:
            return await request
        except self._ua.UaStatusCodeError as error:
            raise LinkError(f"{self.name} answered {self._cause(error)}.") from error

    def _cause(self, error: Any) -> str:
        if isinstance(error, self._ua.UaStatusCodeError):
            return self._ua.StatusCode(error.code).name
        return "no answer" if isinstance(error, TimeoutError) else str(error) or type(error).__name__

    def _explained(self, error: Exception) -> LinkError:
        cause = self._cause(error)
        if cause in _WRONG_LOGIN:
            return LoginError(f"{self.name} refused the login with {cause}. Check username and password.")
        address = "Check the address, and that the PLC's OPC UA server is on."
        if isinstance(error, OSError) and error.errno and not isinstance(error, ConnectionResetError):
            return LinkError(f"Cannot connect to {self.name}: {cause}. {address}")
        if self._security.is_on:
            advice = (
                "Check that server_certificate is this server's, that the server trusts certificate, "
                "and that it offers this security with SignAndEncrypt."
            )
        else:
            advice = "Check that the server allows a connection with no security."
        if isinstance(error, TimeoutError):  # some servers meet what they cannot decrypt with silence
            advice = f"{address} {advice}"
        return LinkError(f"Cannot connect to {self.name}: {cause}. {advice}")


def _quality(data: Any) -> str:
    """All kinds of good are one. A server may leave that status out."""
    return "Good" if data.StatusCode is None or data.StatusCode.is_good() else data.StatusCode.name
