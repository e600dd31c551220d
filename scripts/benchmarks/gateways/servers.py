"""The tank through asyncua's server or pymodbus's: servers.py KIND CELLS PORT [CERTIFICATES]."""

import asyncio
import struct
import sys
from datetime import UTC, datetime
from typing import Any

import numpy as np
from tank import Cell, cells_in

USER, PASSWORD = "operator", "correct-horse"


async def opcua(cells: np.ndarray, port: str, certificates: str | None = None) -> None:
    """With certificates it takes only an encrypted connection of its one user."""
    from asyncua import Server, ua
    from asyncua.crypto.permission_rules import User, UserRole

    class Users:
        def get_user(self, _: Any, username: Any = None, password: Any = None, **__: Any) -> Any:
            return User(UserRole.User) if (username, password) == (USER, PASSWORD) else None

    server = Server(user_manager=Users() if certificates else None)
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    if certificates:
        server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        await server.load_certificate(f"{certificates}/server.der")
        await server.load_private_key(f"{certificates}/server.pem")
    space = await server.register_namespace("urn:tank")
    tank, stamps = await server.nodes.objects.add_object(space, "Tank"), {}

    async def add(name: str, kind: Any, cast: Any, read: Cell, written: Cell | None = None) -> None:
        def value(*_: Any) -> Any:
            fault = cells[Cell.FAULT] * (read == Cell.READING)
            stamps[name] = stamps[name] if fault == 2 else datetime.now(UTC)
            status = ua.StatusCode(ua.StatusCodes.UncertainSensorNotAccurate if fault == 1 else 0)
            return ua.DataValue(ua.Variant(cast(cells[read]), kind), status, stamps[name])

        def write(_node: Any, _attribute: Any, given: Any) -> None:
            if given.Value.VariantType == kind:
                cells[written] = given.Value.Value
            cells[Cell.WRITES] += 1

        node = await tank.add_variable(ua.NodeId(name, space), f"{space}:{name}", cast(0), kind)
        server.set_attribute_value_callback(node.nodeid, value)
        if written is not None:
            await node.set_writable()
            server.set_attribute_value_setter(node.nodeid, write)

    await add("Level", ua.VariantType.Double, float, Cell.READING)
    await add("Valve", ua.VariantType.Float, float, Cell.ACTING, Cell.COMMANDED)
    await add("Heartbeat", ua.VariantType.Int16, int, Cell.HEARTBEAT, Cell.HEARTBEAT)
    await add("Enable", ua.VariantType.Boolean, bool, Cell.ENABLE)
    async with server:
        print("ready", flush=True)
        await asyncio.Future()


async def modbus(cells: np.ndarray, port: str) -> None:
    from pymodbus.server import ModbusSerialServer, ModbusTcpServer
    from pymodbus.simulator import DataType, SimData, SimDevice

    async def action(
        function: int, _first: int, _address: int, _count: int, held: Any, new: Any
    ) -> None:
        if function == 4:
            held[:2] = struct.unpack(">2H", struct.pack(">f", cells[Cell.READING]))
            held[2] = round(1e4 * cells[Cell.ACTING])
        elif function == 2:
            held[0] = int(cells[Cell.ENABLE])
        elif new:
            cell, scale = (Cell.HEARTBEAT, 1) if function in (5, 15) else (Cell.COMMANDED, 1e-4)
            cells[cell], cells[Cell.WRITES] = scale * new[0], cells[Cell.WRITES] + 1

    bits = [[SimData(0, count=16, values=False, datatype=DataType.BITS)] for _ in range(2)]
    words = [[SimData(0, count=4, values=0, datatype=DataType.REGISTERS)] for _ in range(2)]
    device = SimDevice(1, (*bits, *words), action=action)
    if port.isdecimal():
        server: Any = ModbusTcpServer(device, address=("127.0.0.1", int(port)))
    else:
        server = ModbusSerialServer(device, port=port, parity="N")
    await server.serve_forever(background=True)
    print("ready", flush=True)
    await asyncio.Future()


if __name__ == "__main__":
    kind, path, *arguments = sys.argv[1:]
    asyncio.run({"opcua": opcua, "modbus": modbus}[kind](cells_in(path), *arguments))
