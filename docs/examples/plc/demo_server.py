"""A simulated tank behind an OPC UA server, which only this computer can reach.

It does what a PLC should: without a heartbeat, the valve goes to a safe value.
"""

import argparse
import asyncio
import logging
import math
import random
import time
from contextlib import suppress

from asyncua import Server, ua

SAFE_VALVE, WATCHDOG, SCAN = 0.4, 0.7, 0.01  # the last two in seconds


async def serve(port: int) -> None:
    server = Server()
    await server.init()
    server.set_endpoint(address := f"opc.tcp://127.0.0.1:{port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    tank = await server.nodes.objects.add_object(2, "Tank")
    sensor = await tank.add_variable(2, "Level", 0.2)
    valve = await tank.add_variable(2, "Valve", SAFE_VALVE, ua.VariantType.Float)
    heartbeat = await tank.add_variable(2, "Heartbeat", False)
    enable = await tank.add_variable(2, "Enable", True)
    for node in (valve, heartbeat, enable):
        await node.set_writable()

    async with server:
        print(f"A tank runs at {address}. Ctrl-C stops it.", flush=True)
        level, beat, beaten, scanned = 0.2, False, 0.0, time.monotonic()
        while True:
            await asyncio.sleep(SCAN)
            now = time.monotonic()
            if beat != (beat := await heartbeat.read_value()):
                beaten = now
            if now - beaten > WATCHDOG and await enable.read_value():
                await valve.write_value(SAFE_VALVE, ua.VariantType.Float)
            flow = 1.1 * await valve.read_value() - math.sqrt(level)
            level, scanned = max(level + 0.6 * flow * (now - scanned), 0), now
            await sensor.write_value(level + random.gauss(0, 0.005))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=4840)
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    with suppress(KeyboardInterrupt):
        asyncio.run(serve(parser.parse_args().port))
