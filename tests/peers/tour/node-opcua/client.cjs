// node-opcua on the tour. ../__init__.py describes the commands.

const { createInterface } = require("node:readline");
const ua = require("node-opcua-client");
const { OPCUACertificateManager } = require("node-opcua-certificate-manager");

const SETPOINT = "ns=2;s=plc.setpoint";
const HOUR = 3_600_000;

/** @param {ua.HistoryReadResult} result */
function goodValues(result) {
  if (result.statusCode.isNotGood()) return result.statusCode.name;
  const { dataValues } = /** @type {ua.HistoryData} */ (result.historyData);
  return (dataValues ?? [])
    .filter((data) => !data.statusCode.isBad())
    .map((data) => data.value.value)
    .join(" ");
}

function lastHour() {
  const end = Date.now() + 1000;
  return { start: new Date(end - HOUR), end: new Date(end) };
}

/** @param {ua.NodeId} id */
function shortId(id) {
  return id.toString().replace("ns=0;", "");
}

class Commands {
  /** @param {ua.ClientSession} session */
  constructor(session) {
    this.session = session;
    /** @type {ua.ClientSubscription | undefined} */
    this.subscription = undefined;
    this.alarm = { condition: ua.NodeId.nullNodeId, eventId: Buffer.alloc(0) };
  }

  async browse() {
    const path = await this.session.translateBrowsePath(ua.makeBrowsePath("ObjectsFolder", "/2:plc"));
    const { references } = await this.session.browse({
      nodeId: path.targets?.[0].targetId,
      referenceTypeId: "HierarchicalReferences",
      includeSubtypes: true,
      resultMask: 63,
    });
    return (references ?? []).map((child) => child.browseName.name).join(" ");
  }

  async subscribe() {
    this.subscription = await this.session.createSubscription2({
      requestedPublishingInterval: 50,
      requestedMaxKeepAliveCount: 100,
      requestedLifetimeCount: 10_000,
      publishingEnabled: true,
    });
    const changes = ua.ClientMonitoredItem.create(
      this.subscription,
      { nodeId: "ns=2;s=plc.count", attributeId: ua.AttributeIds.Value },
      { samplingInterval: 0, queueSize: 100 },
      ua.TimestampsToReturn.Both,
    );
    changes.on("changed", (data) => data.statusCode.isGood() && console.log(`change ${data.value.value}`));
    const events = await this.subscription.monitor(
      { nodeId: "Server", attributeId: ua.AttributeIds.EventNotifier },
      { queueSize: 100, filter: ua.constructEventFilter(["EventType", "EventId", "AckedState.Id", "ConditionId"]) },
      ua.TimestampsToReturn.Both,
    );
    events.on("changed", (fields) => this.#takeEvent(/** @type {ua.Variant[]} */ (fields)));
    return events.statusCode.name;
  }

  /** @param {ua.Variant[]} fields */
  #takeEvent(fields) {
    const [type, eventId, isAcknowledged, condition] = fields.map((field) => field.value);
    if (!condition) return console.log(`event ${shortId(type)}`);
    this.alarm = { condition, eventId };
    console.log(`event ${shortId(type)} ${shortId(condition)} ${isAcknowledged ? "" : "un"}acknowledged`);
  }

  /** @param {string} number */
  async write(number) {
    const value = { dataType: await this.session.getBuiltInDataType(ua.coerceNodeId(SETPOINT)), value: Number(number) };
    const status = await this.session.write({ nodeId: SETPOINT, attributeId: ua.AttributeIds.Value, value: { value } });
    return status.name;
  }

  async history() {
    const { start, end } = lastHour();
    return goodValues(await this.session.readHistoryValue(SETPOINT, start, end));
  }

  async maximum() {
    const { start, end } = lastHour();
    const maximum = ua.AggregateFunction.Maximum;
    return goodValues(await this.session.readAggregateValue({ nodeId: SETPOINT }, start, end, maximum, HOUR));
  }

  async refresh() {
    return (await ua.callConditionRefresh(this.session, this.subscription?.subscriptionId ?? 0)).name;
  }

  async acknowledge() {
    return (await this.session.acknowledgeCondition(this.alarm.condition, this.alarm.eventId, "seen")).name;
  }
}

async function main() {
  const [url, applicationUri, certificateFile, privateKeyFile, userName] = process.argv.slice(2);
  const client = ua.OPCUAClient.create({
    applicationUri,
    certificateFile,
    privateKeyFile,
    clientCertificateManager: new OPCUACertificateManager({
      rootFolder: "node-opcua",
      automaticallyAcceptUnknownCertificate: true,
    }),
    securityMode: ua.MessageSecurityMode.SignAndEncrypt,
    securityPolicy: ua.SecurityPolicy.Aes256_Sha256_RsaPss,
    connectionStrategy: { initialDelay: 100, maxDelay: 500, maxRetry: -1 },
    keepSessionAlive: true,
  });
  await client.connect(url);
  const password = process.env.PLCGATE_PASSWORD ?? "";
  const commands = new Commands(await client.createSession({ type: ua.UserTokenType.UserName, userName, password }));
  for await (const line of createInterface({ input: process.stdin })) {
    const [name, argument] = line.split(" ");
    console.log(`= ${await commands[/** @type {"write"} */ (name)](argument)}`);
  }
  await client.disconnect();
}

main();
