"""OPC UA, through asyncua."""

import asyncio
import os
import re
from collections.abc import Coroutine
from functools import cache
from pathlib import Path
from typing import Any, ClassVar
from urllib.parse import urlsplit

import numpy as np

from local_torch.checks import flag, one_of
from local_torch.errors import LocalTorchError
from local_torch.systems.connections.link import OPENING, Link, LinkError, near_in_float32
from local_torch.systems.connections.lock import endpoints
from local_torch.systems.connections.plant import ConnectedPlant
from local_torch.systems.connections.signals import Signal

_FILES = ("certificate", "private_key", "server_certificate")
_POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
_WHOLE = {"Boolean": (0, 1), "SByte": (-128, 127), "Byte": (0, 255)} | {
    f"{'U' * (kind == 'u')}Int{bits}": (int(info.min), int(info.max))
    for kind in "iu"
    for bits in (16, 32, 64)
    for info in [np.iinfo(f"{kind}{bits // 8}")]
}
_NUMBERS = [*_WHOLE, "Float", "Double"]
_ABSTRACT = {27: "Int32", 28: "UInt32"}  # what an empty Integer and UInteger get, by their ids
_SESSION = 6  # so many probes long, a server keeps the session of a lost link


@cache
def _loop() -> Any:
    """The thread from which the library keeps its sessions alive."""
    from asyncua.sync import ThreadLoop

    loop = ThreadLoop(timeout=None)
    loop.daemon = True
    loop.start()
    return loop


class OpcUaLink(Link):
    protocol, module = "opcua", "asyncua"
    defaults: ClassVar = dict.fromkeys(["user", *_FILES]) | {"policy": _POLICIES[0]}
    signal_keys = ("timestamps",)

    def __init__(self, address: str, signals: list[Signal], options: dict[str, Any]) -> None:
        super().__init__(address, signals, options)
        one_of("policy", self._options["policy"], _POLICIES)
        if not re.match(r"opc\.tcp://([\w.-]+|\[[\w:.%]+\]):\d+(/|$)", address):
            raise LocalTorchError(f"system.address must be opc.tcp://HOST:PORT, got {address!r}")
        if len({self._options[name] is None for name in _FILES}) > 1:
            raise LocalTorchError(f"a secure connection needs all of {', '.join(_FILES)}")
        for signal in signals:
            flag(f"timestamps of {signal.name}", signal.options.get("timestamps", False))
            if not isinstance(signal.at, str):
                raise LocalTorchError(f"{signal.name} needs `at`: a node id or a browse path")
        self._nodes: dict[Signal, Any] = {}
        self._types: dict[Signal, Any] = {}
        self._stamps: dict[Signal, Any] = {}

    def identities(self) -> set[str]:
        parts = urlsplit(self._address)
        return endpoints(parts.hostname or "", int(parts.netloc.rpartition(":")[2]))

    def _run(self, work: Coroutine[Any, Any, Any], timeout: float) -> Any:
        try:
            return _loop().post(asyncio.wait_for(work, timeout))
        except LocalTorchError:
            raise
        except Exception as error:  # garbage may raise anything in the decoder
            raise LinkError(str(error) or f"no answer within {timeout:g} s") from None

    def _connect(self) -> None:
        self._run(self._begin_session(), OPENING)

    def _disconnect(self) -> None:
        try:
            self._run(self._client.disconnect(), self.timeout)
        finally:
            _loop().loop.call_soon_threadsafe(self._client.disconnect_socket)

    async def _begin_session(self) -> None:
        is_secure = self._options["certificate"] is not None
        kind = self._library.Client if is_secure else _keeping_passwords(self._library.Client)
        # The library probes the server at this interval, and hangs up if a probe takes as long.
        wait = max(OPENING, self.timeout)
        client = self._client = kind(self._address, wait, watchdog_intervall=wait)
        client.name = client.description = "local_torch"
        client.session_timeout = round(1000 * _SESSION * wait)
        if self._options["user"] is not None:
            if (password := os.environ.get("LOCAL_TORCH_PASSWORD")) is None:
                raise LocalTorchError("system.user needs LOCAL_TORCH_PASSWORD in the environment")
            client.set_user(str(self._options["user"]))
            client.set_password(password)
        if is_secure:
            await self._secure(client)
        await client.connect()
        for signal in self._signals:
            try:
                self._nodes[signal] = node = await self._node(client, signal.at)
                self._types[signal] = await self._type_of(signal, node)
            except LocalTorchError:
                raise
            except (self._library.ua.UaError, ValueError) as error:
                raise LocalTorchError(
                    f"{signal.name}: no variable at {signal.at!r} ({error})"
                ) from None

    async def _type_of(self, signal: Signal, node: Any) -> Any:
        """A node of an abstract type takes the type of the value that it holds."""
        kinds, kind = self._library.ua.VariantType, await node.read_data_type_as_variant_type()
        held = (await node.read_data_value(raise_on_bad_status=False)).Value
        if (held is not None and held.is_array) or await node.read_value_rank() > 0:
            raise LocalTorchError(f"{signal.name} is an array, and a signal must be one number")
        if kind == kinds.Variant and held is not None and held.Value is not None:
            kind = held.VariantType
        elif kind == kinds.Variant:
            kind = kinds[_ABSTRACT.get((await node.read_data_type()).Identifier, "Double")]
        if kind.name not in _NUMBERS:
            raise LocalTorchError(f"{signal.name} is a {kind.name}, and no number")
        return kind

    async def _secure(self, client: Any) -> None:
        from asyncua.crypto import security_policies, uacrypto
        from cryptography import x509

        policy = getattr(security_policies, f"SecurityPolicy{self._options['policy']}")
        try:
            # The library would go by a file's name.
            certificate, key, server = (
                uacrypto.CertProperties(content, "pem" if b"-----BEGIN" in content else "der")
                for content in [Path(self._options[name]).read_bytes() for name in _FILES]
            )
            key.password = os.environ.get("LOCAL_TORCH_KEY_PASSWORD")
            await client.set_security(policy, certificate, key, server_certificate=server)
            own = client.security_policy.host_certificate
            extensions = x509.load_der_x509_certificate(own).extensions
            names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            # A server refuses a client whose name is not the one in its certificate.
            [client.application_uri, *_] = names.get_values_for_type(x509.UniformResourceIdentifier)
        except (OSError, ValueError, TypeError, x509.ExtensionNotFound) as error:
            raise LocalTorchError(f"cannot use the certificates and the key: {error}") from None

    async def _node(self, client: Any, at: str) -> Any:
        if uri := re.fullmatch(r"nsu=([^;]+);(.+)", at):
            at = f"ns={await client.get_namespace_index(uri[1])};{uri[2]}"
        if re.match(r"(ns=\d+;)?[isgb]=", at):
            return client.get_node(at)
        node = client.nodes.objects
        for part in at.strip("/").removeprefix("Objects/").split("/"):
            children = await node.get_children_descriptions()
            found = [c for c in children if part in (c.BrowseName.Name, c.BrowseName.to_string())]
            if len(found) != 1:
                names = ", ".join(child.BrowseName.to_string() for child in children[:20])
                raise ValueError(f"{part!r} must be one of {names}")
            node = client.get_node(found[0].NodeId)
        return node

    def read(self, signals: list[Signal]) -> list[float]:
        nodes = [self._nodes[signal] for signal in signals]
        answers = self._run(self._client.read_attributes(nodes), self.timeout)
        return [self._number(*pair) for pair in zip(signals, answers, strict=True)]

    def _number(self, signal: Signal, answer: Any) -> float:
        value, stamp = answer.Value and answer.Value.Value, answer.SourceTimestamp
        is_stale = stamp is not None and stamp == self._stamps.get(signal)
        self._stamps[signal] = stamp
        # By the standard, a value that stands still keeps its stamp.
        if is_stale and signal.role == "output" and signal.options.get("timestamps"):
            return np.nan
        is_good = answer.StatusCode is None or answer.StatusCode.is_good()
        return float(value) if is_good and isinstance(value, int | float) else np.nan

    def write(self, values: dict[Signal, float]) -> None:
        if not values:
            return
        ua, typed = self._library.ua, []
        for signal, value in values.items():
            kind = self._types[signal]
            number = round(value) if kind.name in _WHOLE else float(value)
            # Many PLCs refuse a value that comes with a status or a time.
            variant = ua.Variant(bool(number) if kind.name == "Boolean" else number, kind)
            typed.append(ua.DataValue(variant, None))
        ids = [self._nodes[signal].nodeid for signal in values]
        statuses = self._run(self._client.uaclient.write_attributes(ids, typed), self.timeout)
        for signal, status in zip(values, statuses, strict=True):
            if not status.is_good():
                raise LinkError(f"the server refuses to write {signal.name}: {status.name}")

    def raw_range(self, signal: Signal) -> tuple[float, float] | None:
        return _WHOLE.get(self._types[signal].name)

    def near(self, signal: Signal, raw: float) -> list[float]:
        return near_in_float32(raw) if self._types[signal].name == "Float" else [raw]


def _keeping_passwords(stock: Any) -> Any:
    """The stock client sends a password as the server asks for it, even in plain text."""

    class Client(stock):
        def server_policy(self, token_type: Any) -> Any:
            policy = super().server_policy(token_type)
            is_plain = (policy.SecurityPolicyUri or "#None").endswith("#None")
            if is_plain and token_type.name == "UserName":
                raise LocalTorchError(
                    "this server wants the password in plain text, so it was not sent; encrypt the "
                    f"connection with {', '.join(f'system.{name}' for name in _FILES)}"
                )
            return policy

    return Client


class OpcUaPlant(ConnectedPlant):
    link_type = OpcUaLink
