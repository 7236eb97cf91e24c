// A node-opcua server with the gateway's node ids. Between the lines `start` and `stop`, all values change every 100 ms.

const { createInterface } = require("node:readline");
const ua = require("node-opcua");

const PERIOD_MS = 100;

/**
 * @param {ua.AddressSpace} space
 * @param {number} devices
 * @param {number} tags
 */
function addTags(space, devices, tags) {
  const namespace = space.registerNamespace("urn:plcgate:tags");
  return Array.from({ length: devices }, (_, device) => {
    const folder = namespace.addFolder(space.rootFolder.objects, { browseName: `plc${device}` });
    return Array.from({ length: tags }, (_, tag) =>
      namespace.addVariable({
        organizedBy: folder,
        nodeId: `s=plc${device}.t${tag}`,
        browseName: `t${tag}`,
        dataType: "Int16",
        minimumSamplingInterval: 0,
      }),
    );
  }).flat();
}

async function main() {
  const [port, devices, tags] = process.argv.slice(2).map(Number);
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port,
    serverCapabilities: {
      minSupportedSampleRate: 0,
      maxMonitoredItemsPerSubscription: 200_000,
      operationLimits: { maxMonitoredItemsPerCall: tags },
    },
  });
  await server.initialize();
  const variables = addTags(/** @type {ua.AddressSpace} */ (server.engine.addressSpace), devices, tags);
  let tick = 0;
  const change = () => {
    const now = new Date();
    tick += 1;
    variables.forEach((variable, index) => {
      const value = { dataType: ua.DataType.Int16, value: (index + tick) % 32_768 };
      variable.setValueFromSource(value, ua.StatusCodes.Good, now);
    });
  };
  change();
  await server.start();
  console.log("listening");
  let timer;
  for await (const line of createInterface({ input: process.stdin })) {
    clearInterval(timer);
    if (line === "start") timer = setInterval(change, PERIOD_MS);
  }
  await server.shutdown();
}

main();
