"""What is particular to OPC UA: qualities, types, namespaces, certificates and passwords."""

import logging
import traceback

import numpy as np
import pytest
from asyncua import ua
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import struct_to_binary
from cryptography.hazmat.primitives import serialization
from plc_runs import SAFE, U, error_of, started
from plc_servers import INPUTS, NAMESPACE, PASSWORD, OpcUaPlc, make_certificate, soon

from srmpc_nb.link import LinkError, Node


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = OpcUaPlc(tmp_path_factory.mktemp("certificates"))
    yield server
    server.close()


@pytest.fixture
def plc(server):
    server.logins.clear()
    yield server
    server.reset()


@pytest.fixture(scope="module")
def stranger(tmp_path_factory):
    return make_certificate(tmp_path_factory.mktemp("stranger"), "server")


@pytest.mark.parametrize("security", ["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"])
def test_each_policy_carries_the_loop(plc, security):
    plc.values["y"] = 4.0
    link = started(plc, security=security)
    assert link.apply(0, U, 0, soon()).tolist() == plc.get(INPUTS) == list(U)
    assert link.measure(1, soon()).y == [4] and plc.logins == ["operator"]


def test_only_a_good_quality_is_a_reading(plc):
    plc.values["y"] = 4.0
    link = started(plc)
    for quality in ["UncertainLastUsableValue", "BadSensorFailure", "BadWaitingForInitialData"]:
        plc.qualities["y"] = quality
        assert np.isnan(link.measure(0, soon()).y) and quality in link.fault
    plc.qualities["y"] = "GoodLocalOverride"
    assert link.measure(0, soon()).y == [4] and link.fault is None


def test_a_write_has_the_variables_own_type_and_nothing_but_the_value(plc):
    link = plc.link(inputs=["single", plc.tag("w0", scale=0.01), "switch"], status="status")
    link.make_safe(np.zeros(3), soon())
    plc.data_values.clear()
    link.apply(0, np.array([0.5, -1.23, 1]), 6, soon())
    written = [(data.Value.VariantType.name, data.Value.Value) for data in plc.data_values]
    assert written == [("Float", 0.5), ("Int16", -123), ("Boolean", True), ("UInt16", 6)]
    assert {(data.SourceTimestamp, data.ServerTimestamp) for data in plc.data_values} == {(None, None)}


def test_a_write_carries_no_status_either(plc, monkeypatch):
    link, sent = started(plc), []
    client = link._connection._client.uaclient
    write = client.write_attributes
    monkeypatch.setattr(
        client, "write_attributes", lambda ids, values: sent.extend(values) or write(ids, values)
    )
    link.apply(0, U, 0, soon())
    assert [struct_to_binary(data)[0] for data in sent] == [1] * 3  # the mask of the fields that follow


def test_a_makers_own_type_is_written_as_the_type_it_stands_on(plc):
    async def declare(type_id):
        node = plc.server.get_node(ua.NodeId("w1", plc.namespace))
        await plc.server.write_attribute_value(node.nodeid, ua.DataValue(type_id), ua.AttributeIds.DataType)

    plc.call(declare(ua.NodeId(3002, plc.namespace)))
    plc.link(inputs=["w1"]).make_safe(np.array([12.0]), soon())
    plc.call(declare(ua.NodeId(ua.ObjectIds.Int16)))
    assert plc.values["w1"] == 12


def test_a_namespace_by_its_index(plc):
    plc.values["y"] = 4.0
    assert started(plc, readings=[f"ns={plc.namespace};s=y"]).measure(0, soon()).y == [4]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"readings": [f"nsu={NAMESPACE};s=typo"]}, "s=typo gave BadNodeIdUnknown"),
        ({"readings": [f"nsu={NAMESPACE};s=text"]}, "s=text is not one number"),
        ({"readings": [f"nsu={NAMESPACE};s=array"]}, "s=array is not one number"),
        ({"readings": ["nsu=urn:other;s=y"]}, "has no namespace urn:other"),
        ({"inputs": ["u0", "a0"]}, "s=a0 may not be written"),
    ],
)
def test_a_wrong_node_is_named_and_nothing_is_written(plc, options, message):
    assert plc.url in error_of(plc.link(**options), message)
    assert plc.writes == []


def test_another_server_gets_no_login(plc, stranger):
    link = plc.link(server_certificate=stranger[0], timeout=1)
    assert "Cannot connect" in error_of(link, "Check that server_certificate is this server's")
    assert plc.logins == plc.writes == []


def test_a_secure_server_refuses_a_link_with_no_security(plc):
    link = plc.link(**dict.fromkeys(plc.credentials), security="none")
    assert "Cannot connect" in error_of(link, "allows a connection with no security")


def test_a_wrong_password_is_tried_once_and_never_shown(plc):
    wrong = "battery staple"
    link = plc.link(password=wrong)
    for _ in range(3):
        with pytest.raises(LinkError, match="refused the login") as caught:
            link.make_safe(np.array(SAFE), soon(20))
    assert plc.logins == ["operator"]
    assert wrong not in "".join([*traceback.format_exception(caught.value), repr(link), link.fault])


def test_the_password_is_in_no_log_even_if_the_server_wants_it_plain_inside_the_channel(
    plc, caplog, monkeypatch
):
    link = plc.link()
    client = link._connection._asyncua.Client
    plain = ua.UserTokenPolicy(PolicyId="username", TokenType=ua.UserTokenType.UserName)
    monkeypatch.setattr(client, "server_policy", lambda self, kind: plain)
    received, process = [], UaProcessor.process

    async def tap(self, header, body):
        received.append(bytes(body.copy().read(len(body))))
        return await process(self, header, body)

    monkeypatch.setattr(UaProcessor, "process", tap)
    with caplog.at_level(logging.DEBUG, "asyncua.client"):
        link.make_safe(np.array(SAFE), soon())
    assert plc.logins == ["operator"] and "WriteRequest" in caplog.text and PASSWORD not in caplog.text
    assert len(received) > 5 and PASSWORD.encode() not in b"".join(received)


def test_connecting_does_not_parse_the_key_again(plc, monkeypatch):
    """That holds Python's lock for so long that the loop misses its deadline."""
    link = plc.link()
    for loader in ("load_pem_private_key", "load_der_private_key"):
        monkeypatch.delattr(serialization, loader)
    assert link.make_safe(np.array(SAFE), soon()).tolist() == SAFE


def test_a_key_with_a_password(plc, tmp_path):
    key = serialization.load_pem_private_key(plc.credentials["private_key"].read_bytes(), None)
    locked, lock = tmp_path / "key", serialization.BestAvailableEncryption(b"sesame")
    locked.write_bytes(key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, lock))
    started(plc, private_key=locked, private_key_password="sesame")
    assert plc.get(INPUTS) == SAFE
    for password in (None, "wrong"):
        with pytest.raises(ValueError, match=r"private_key must be .* private_key_password"):
            plc.link(private_key=locked, private_key_password=password)


def test_what_is_not_secure_is_refused_and_no_secret_is_shown(plc, stranger):
    bare = dict.fromkeys(plc.credentials)
    for options, message in [
        (bare, "server_certificate must be given"),
        ({"server_certificate": None}, "server_certificate must be given"),
        ({"server_certificate": stranger[1]}, "server_certificate must be a PEM or DER file"),
        ({"certificate": plc.folder / "absent"}, "certificate cannot be read"),
        ({"private_key": stranger[1]}, "private_key does not belong to certificate"),
        ({"private_key": stranger[1].read_text()}, "private_key must be the path"),
        ({"security": "Basic128Rsa15"}, "security must be one of"),
        ({"security": "none"}, "password cannot go with security='none'"),
        (bare | {"security": "none", "server_certificate": stranger[0]}, "server_certificate has no use"),
        ({"username": None}, "username and password must be given together"),
        ({"password": PASSWORD.encode()}, "password must be a text"),
        ({"url": f"opc.tcp://operator:{PASSWORD}@127.0.0.1:{plc.port}"}, "url must hold no user or password"),
        ({"url": "127.0.0.1"}, "url must be a text like"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message) as caught:
            plc.link(**options)
        assert PASSWORD not in str(caught.value) and "BEGIN" not in str(caught.value)
    with pytest.raises(ValueError, match="id must be a node id"):
        Node("Level")
