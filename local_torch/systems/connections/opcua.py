"""OPC UA, through asyncua."""

import asyncio
import os
import re
import threading
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from local_torch.checks import flag, one_of
from local_torch.errors import LocalTorchError
from local_torch.systems.connections.link import OPENING, Link, LinkError, library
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
_SESSION = 30_000  # ms, for which a server keeps the session of a lost link


class OpcUaLink(Link):
    def __init__(self, address: str, signals: list[Signal], options: dict[str, Any]) -> None:
        self._asyncua = library("asyncua", "opcua")
        for key in options:
            one_of("option of system=opcua", key, ["user", "policy", *_FILES])
        self._options = {key: value for key, value in options.items() if value is not None}
        self._policy = one_of("policy", self._options.get("policy", _POLICIES[0]), _POLICIES)
        if not re.match(r"opc\.tcp://[^/:]+:\d+|opc\.tcp://\[.*\]:\d+", address):
            raise LocalTorchError(f"system.address must be opc.tcp://HOST:PORT, got {address!r}")
        if 0 < sum(name in self._options for name in _FILES) < len(_FILES):
            raise LocalTorchError(f"a secure connection needs all of {', '.join(_FILES)}")
        for signal in signals:
            flag(f"timestamps of {signal.name}", signal.options.get("timestamps", True))
            if not isinstance(signal.at, str):
                raise LocalTorchError(f"{signal.name} needs `at`: a node id or a browse path")
        self._address, self._signals, self._client = address, signals, None
        self._loop: asyncio.AbstractEventLoop | None = None
        self._nodes: dict[Signal, Any] = {}
        self._types: dict[Signal, Any] = {}
        self._stamps: dict[Signal, Any] = {}

    def _run(self, work: Coroutine[Any, Any, Any], timeout: float) -> Any:
        """The library keeps its session alive from a loop, which gets a thread of its own."""
        if self._loop is None:
            self._loop = asyncio.new_event_loop()
            self._thread = threading.Thread(
                target=self._loop.run_forever, name="local_torch_opcua", daemon=True
            )
            self._thread.start()
        future = asyncio.run_coroutine_threadsafe(asyncio.wait_for(work, timeout), self._loop)
        try:
            return future.result()
        except LocalTorchError:
            raise
        except Exception as error:  # garbage may raise anything in the decoder
            raise LinkError(str(error) or f"no answer within {timeout:g} s") from None
        finally:
            future.cancel()

    def open(self) -> None:
        if self._client is None:
            try:
                self._run(self._connect(), OPENING)
            except BaseException:
                self.close()
                raise

    async def _connect(self) -> None:
        client = self._client = self._asyncua.Client(
            self._address, timeout=max(OPENING, self.timeout)
        )
        client.name = client.description = "local_torch"
        client.session_timeout = _SESSION
        if "user" in self._options:
            if (password := os.environ.get("LOCAL_TORCH_PASSWORD")) is None:
                raise LocalTorchError("system.user needs LOCAL_TORCH_PASSWORD in the environment")
            client.set_user(str(self._options["user"]))
            client.set_password(password)
        if "certificate" in self._options:
            await self._secure(client)
        await client.connect()
        for signal in self._signals:
            try:
                self._nodes[signal] = node = await self._node(client, signal.at)
                self._types[signal] = await node.read_data_type_as_variant_type()
            except (self._asyncua.ua.UaError, ValueError) as error:
                raise LocalTorchError(
                    f"{signal.name}: no variable at {signal.at!r} ({error})"
                ) from None
            if self._types[signal].name not in [*_WHOLE, "Float", "Double", "Variant"]:
                raise LocalTorchError(
                    f"{signal.name} is a {self._types[signal].name}, and no number"
                )

    async def _secure(self, client: Any) -> None:
        from asyncua.crypto import security_policies, uacrypto
        from cryptography import x509

        certificate, key, server = (str(Path(self._options[name])) for name in _FILES)
        policy = getattr(security_policies, f"SecurityPolicy{self._policy}")
        try:
            password = os.environ.get("LOCAL_TORCH_KEY_PASSWORD")
            await client.set_security(policy, certificate, key, password, server)
            extensions = (await uacrypto.load_certificate(certificate)).extensions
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

    def close(self) -> None:
        client, self._client = self._client, None
        if self._loop is not None:
            asyncio.run_coroutine_threadsafe(self._disconnect(client), self._loop).result()
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()
            self._loop = None

    async def _disconnect(self, client: Any) -> None:
        with suppress(Exception):
            await asyncio.wait_for(client.disconnect(), self.timeout)
        with suppress(Exception):
            client.disconnect_socket()
        if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=OPENING)

    def read(self, signals: list[Signal]) -> list[float]:
        if self._client is None:
            raise LinkError("not connected")
        nodes = [self._nodes[signal] for signal in signals]
        answers = self._run(self._client.read_attributes(nodes), self.timeout)
        return [self._number(*pair) for pair in zip(signals, answers, strict=True)]

    def _number(self, signal: Signal, answer: Any) -> float:
        value, stamp = answer.Value and answer.Value.Value, answer.SourceTimestamp
        is_stale = stamp is not None and stamp == self._stamps.get(signal)
        self._stamps[signal] = stamp
        if is_stale and signal.role == "output" and signal.options.get("timestamps", True):
            return np.nan
        is_good = answer.StatusCode is None or answer.StatusCode.is_good()
        return float(value) if is_good and isinstance(value, int | float) else np.nan

    def write(self, values: dict[Signal, float]) -> None:
        if not values or self._client is None:
            return
        ua, typed = self._asyncua.ua, []
        for signal, value in values.items():
            kind = (
                self._types[signal]
                if self._types[signal].name != "Variant"
                else ua.VariantType.Double
            )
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


class OpcUaPlant(ConnectedPlant):
    signal_keys = ("timestamps",)

    def _link(self, signals: list[Signal], options: dict[str, Any]) -> Link:
        return OpcUaLink(self.address, signals, options)
