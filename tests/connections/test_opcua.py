"""What OPC UA servers do in the field: steady values, abstract types, stalls and passwords."""

import asyncio
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest
from asyncua import ua
from asyncua.sync import Server
from devices import free_port
from test_links import certificate

import local_torch as lt

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def server():
    """Without a certificate, so that it asks for a password in plain text."""
    served = Server()
    served.address = f"opc.tcp://127.0.0.1:{free_port()}"
    served.set_endpoint(served.address)
    served.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    served.variables = {
        name: served.nodes.objects.add_variable(
            2, name, value, kind, datatype and ua.NodeId(datatype)
        )
        for name, value, kind, datatype in [
            ("Level", 0.5, None, None),
            ("Valve", 0.4, None, None),
            ("Integer", 40, ua.VariantType.Int16, ua.ObjectIds.Integer),
            ("UInteger", 40, ua.VariantType.UInt32, ua.ObjectIds.UInteger),
            ("Number", 40.0, ua.VariantType.Float, ua.ObjectIds.Number),
            ("Levels", [0.5, 0.6], None, None),
        ]
    }
    for node in served.variables.values():
        node.set_writable()
    served.variables["Level"].write_value(0.5)
    with served:
        yield served


@contextmanager
def started(address, level="Level", valve=None, **options):
    signals = {
        "outputs": {"level": {"at": level, "region": [0.2, 0.8]}},
        "inputs": {"valve": {"at": "Valve", "limits": [0, 1], "safe_input": 0.4} | (valve or {})},
    }
    with closing(lt.system("opcua", address=address, period=20, **signals, **options)) as plant:
        plant.start(0)
        yield plant


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr("local_torch.systems.pacing.Clock._wait", lambda clock: clock.restart())


def test_a_value_that_keeps_its_stamp_is_a_steady_reading(server):
    stamp = server.variables["Level"].read_data_value().SourceTimestamp
    with started(server.address) as plant:
        assert [plant.step(np.array([0.4]))[0] for _ in range(12)] == [0.5] * 12
    assert (
        stamp is not None and server.variables["Level"].read_data_value().SourceTimestamp == stamp
    )


@pytest.mark.parametrize("name", ["Integer", "UInteger", "Number"])
def test_a_node_of_an_abstract_type_is_written(server, name):
    with started(server.address, valve={"at": name, "scale": 0.01}) as plant:
        plant.step(np.array([0.75]))
        assert server.variables[name].read_value() == 75


def test_an_array_is_refused_by_name(server):
    with (
        pytest.raises(lt.LocalTorchError, match="level is an array"),
        started(server.address, "Levels"),
    ):
        pass


def test_a_stall_between_requests_is_no_lost_link(server):
    async def stall():
        time.sleep(2.2)

    with started(server.address, timeout=5) as plant:
        server.tloop.post(stall())
        assert plant.step(np.array([0.7])) == 0.5 and server.variables["Valve"].read_value() == 0.7


def test_another_spelling_of_the_address_is_the_same_server(server):
    other = server.address.replace("127.0.0.1", "localhost") + "/any/path"
    with started(server.address), pytest.raises(lt.LocalTorchError, match="another run drives"):  # noqa: SIM117
        with started(other):
            pass


@pytest.fixture
def sent(monkeypatch):
    """All bytes that this process sends through asyncio."""
    chunks, kind = [], asyncio.selector_events._SelectorSocketTransport
    write = kind.write
    monkeypatch.setattr(kind, "write", lambda own, data: (chunks.append(data), write(own, data))[1])
    monkeypatch.setenv("LOCAL_TORCH_PASSWORD", "correct-horse")
    return chunks


def test_a_password_is_not_sent_in_plain_text(server, sent):
    with pytest.raises(lt.LocalTorchError, match="in plain text, so it was not sent"):  # noqa: SIM117
        with started(server.address, user="operator"):
            pass
    assert sent and b"correct-horse" not in b"".join(sent)


def test_a_server_may_take_an_encrypted_password_and_pem_files_of_any_name(tmp_path, sent):
    from cryptography import x509
    from cryptography.hazmat.primitives.serialization import Encoding

    for name in ["server", "client"]:
        certificate(tmp_path, name)
        loaded = x509.load_der_x509_certificate((tmp_path / f"{name}.der").read_bytes())
        (tmp_path / f"{name}.crt").write_bytes(loaded.public_bytes(Encoding.PEM))
    files = {"certificate": "client.crt", "server_certificate": "server.crt"}
    files["private_key"] = (tmp_path / "client.pem").rename(tmp_path / "client.key")
    served, kinds = Server(), ua.SecurityPolicyType
    served.set_endpoint(address := f"opc.tcp://127.0.0.1:{free_port()}")
    served.set_security_policy([kinds.NoSecurity, kinds.Basic256Sha256_SignAndEncrypt])
    served.load_certificate(str(tmp_path / "server.der"))
    served.load_private_key(str(tmp_path / "server.pem"))
    for name in ["Level", "Valve"]:
        served.nodes.objects.add_variable(2, name, 0.5).set_writable()
    with served:
        for options in [{}, {key: str(tmp_path / name) for key, name in files.items()}]:
            with started(address, user="operator", **options) as plant:
                assert plant.step(np.array([0.6])) == 0.5
    assert b"operator" in b"".join(sent) and b"correct-horse" not in b"".join(sent)
