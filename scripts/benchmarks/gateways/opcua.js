// The tank through node-opcua: node opcua.js CELLS PORT
const fs = require("fs");
const path = require("path");
const ua = require("node-opcua");

const [READING, COMMANDED, ACTING, HEARTBEAT, ENABLE, , , WRITES] = Array(8).keys();
const file = fs.openSync(process.argv[2], "r+");
const cell = new Float64Array(1);
const read = (index) => (fs.readSync(file, cell, 0, 8, 8 * index), cell[0]);
const write = (index, value) => fs.writeSync(file, Float64Array.of(value), 0, 8, 8 * index);
const store = (name) =>
  new ua.OPCUACertificateManager({ rootFolder: path.join(path.dirname(process.argv[2]), name) });

async function serve() {
  // It is told its name and its interface, so it looks nothing up and announces itself nowhere.
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(process.argv[3]),
    registerServerMethod: ua.RegisterServerMethod.HIDDEN,
    securityModes: [ua.MessageSecurityMode.None],
    securityPolicies: [ua.SecurityPolicy.None],
    serverCertificateManager: store("pki"),
    userCertificateManager: store("users"),
    maxConnectionsPerEndpoint: 100,
    serverCapabilities: { maxSessions: 100 },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const own = space.getOwnNamespace();
  const tank = own.addObject({ organizedBy: space.rootFolder.objects, browseName: "Tank" });
  for (const [browseName, dataType, from, to] of [
    ["Level", "Double", READING],
    ["Valve", "Float", ACTING, COMMANDED],
    ["Heartbeat", "Boolean", HEARTBEAT, HEARTBEAT],
    ["Enable", "Boolean", ENABLE],
  ]) {
    const cast = dataType === "Boolean" ? Boolean : Number;
    const value = { get: () => new ua.Variant({ dataType, value: cast(read(from)) }) };
    if (to !== undefined) {
      value.set = (variant) => {
        write(to, Number(variant.value));
        write(WRITES, read(WRITES) + 1);
        return ua.StatusCodes.Good;
      };
    }
    own.addVariable({ componentOf: tank, browseName, dataType, minimumSamplingInterval: 1, value });
  }
  await server.start();
  console.log("ready");
}

serve();
