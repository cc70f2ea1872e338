// The real Zigbee2MQTT, with only its radio replaced by simulated sensors.
//
// Usage: node zigbee_radio.js, with ZIGBEE2MQTT_DATA naming a folder that zigbee2mqtt.py prepared.
// A line of JSON on standard input changes a sensor: {"name": "hue", "temperature": 21.5}.
// What goes over the air is appended to radio.jsonl in that folder.

const fs = require("fs");
const path = require("path");
const readline = require("readline");
const { Zcl } = require("zigbee-herdsman");
const { Adapter } = require("zigbee-herdsman/dist/adapter/adapter");
const { Controller } = require("zigbee2mqtt/dist/controller");

const FOLDER = process.env.ZIGBEE2MQTT_DATA;
const MEASURED_VALUE = 0;
const SUCCESS = 0;
const UNSUPPORTED_ATTRIBUTE = 0x86;
const NO_REPORTS = 0xffff;
// Both are in hundredths on the air.
const QUANTITIES = [
  { name: "temperature", cluster: 0x0402, dataType: Zcl.DataType.INT16 },
  { name: "humidity", cluster: 0x0405, dataType: Zcl.DataType.UINT16 },
];

const now = () => performance.now() / 1000;

function record(event) {
  fs.appendFileSync(path.join(FOLDER, "radio.jsonl"), JSON.stringify(event) + "\n");
}

// One quantity of one sensor, reporting as the Zigbee Cluster Library says.
class Attribute {
  constructor(quantity, value) {
    this.quantity = quantity;
    this.measure(value);
    this.reporting = null;
    this.markSent();
  }

  measure(value) {
    this.value = Math.round(100 * value);
  }

  markSent() {
    this.sentValue = this.value;
    this.sentAt = now();
  }

  isDue() {
    if (this.reporting === null || this.reporting.max === NO_REPORTS) return false;
    const { min, max, change } = this.reporting;
    const elapsed = now() - this.sentAt;
    const changed = Math.abs(this.value - this.sentValue) >= Math.max(change, 1);
    return (max > 0 && elapsed >= max) || (changed && elapsed >= min);
  }

  asPayload() {
    const { dataType } = this.quantity;
    return { attrId: MEASURED_VALUE, status: SUCCESS, dataType, attrData: this.value };
  }
}

const sensors = JSON.parse(fs.readFileSync(path.join(FOLDER, "sensors.json"))).map((sensor) => ({
  ...sensor,
  attributes: QUANTITIES.map((quantity) => new Attribute(quantity, sensor[quantity.name])),
}));

function packet(sensor, endpoint, command, cluster, payload, sequence) {
  const frame = Zcl.Frame.create(
    Zcl.FrameType.GLOBAL, Zcl.Direction.SERVER_TO_CLIENT, true, undefined,
    sequence, command, cluster, payload, {},
  );
  return {
    address: sensor.address,
    endpoint,
    clusterID: cluster,
    header: frame.header,
    data: frame.toBuffer(),
    linkquality: 100,
    groupID: 0,
    wasBroadcast: false,
    destinationEndpoint: 1,
  };
}

function listeningSensor(address) {
  const sensor = sensors.find((sensor) => sensor.address === address);
  if (sensor.deaf) throw new Error("Timeout");
  return sensor;
}

function configure(sensor, endpoint, attribute, request) {
  const reporting = {
    min: request.minRepIntval,
    max: request.maxRepIntval,
    change: Math.trunc(request.repChange ?? 0),
  };
  const accepted = endpoint === sensor.endpoint && !sensor.refuses;
  if (accepted) attribute.reporting = reporting;
  const event = accepted ? "configured" : "refused";
  record({ event, name: sensor.name, quantity: attribute.quantity.name, endpoint, ...reporting });
  return accepted ? SUCCESS : UNSUPPORTED_ATTRIBUTE;
}

class Radio extends Adapter {
  sequence = 0;

  async start() {
    setInterval(() => this.sendDueReports(), 100);
    readline.createInterface(process.stdin).on("line", (line) => this.change(JSON.parse(line)));
    return "resumed";
  }

  // `report` names quantities to send at once, whatever their configuration.
  change({ name, report = [], ...changes }) {
    const sensor = Object.assign(sensors.find((sensor) => sensor.name === name), changes);
    for (const attribute of sensor.attributes) {
      attribute.measure(sensor[attribute.quantity.name]);
      if (report.includes(attribute.quantity.name)) this.report(sensor, attribute);
    }
    this.sendDueReports();
    record({ event: "changed", name });
  }

  sendDueReports() {
    for (const sensor of sensors) {
      for (const attribute of sensor.attributes) {
        if (attribute.isDue()) this.report(sensor, attribute);
      }
    }
  }

  report(sensor, attribute) {
    const { name: quantity, cluster } = attribute.quantity;
    attribute.markSent();
    record({ event: "reported", name: sensor.name, quantity, value: attribute.value / 100 });
    this.sequence = (this.sequence + 1) % 256;
    const payload = [attribute.asPayload()];
    this.emit("zclPayload", packet(sensor, sensor.endpoint, "report", cluster, payload, this.sequence));
  }

  async sendZclFrameToEndpoint(ieee, address, endpoint, frame) {
    const sensor = listeningSensor(address);
    const cluster = frame.cluster.ID;
    const attribute = sensor.attributes.find((attribute) => attribute.quantity.cluster === cluster);
    const isMeasured = ({ attrId }) => attribute !== undefined && attrId === MEASURED_VALUE;
    const answer = (command, each) =>
      packet(sensor, endpoint, command, cluster, frame.payload.map(each), frame.header.transactionSequenceNumber);

    switch (frame.command.name) {
      case "configReport":
        return answer("configReportRsp", (request) => ({
          status: isMeasured(request) ? configure(sensor, endpoint, attribute, request) : SUCCESS,
          direction: 0,
          attrId: request.attrId,
        }));
      case "read": // Any other attribute reads 180, which makes the battery 90%.
        return answer("readRsp", (request) =>
          isMeasured(request)
            ? attribute.asPayload()
            : { attrId: request.attrId, status: SUCCESS, dataType: Zcl.DataType.UINT8, attrData: 180 });
      case "write":
        return answer("writeRsp", () => ({ status: SUCCESS }));
    }
  }

  async sendZdo(ieee, address) {
    if (address < 0xfff8) listeningSensor(address); // not a broadcast
    return [SUCCESS, undefined];
  }

  async getCoordinatorIEEE() { return "0x00124b0000000001"; }
  async getCoordinatorVersion() { return { type: "simulated", meta: {} }; }
  async getNetworkParameters() {
    return { panID: 0x1a62, extendedPanID: "0xdddddddddddddddd", channel: 11, nwkUpdateID: 0 };
  }
  async supportsBackup() { return false; }
  async permitJoin() {}
  async sendZclFrameToAll() {}
  async stop() {}
}

Adapter.create = async (...options) => new Radio(...options);
const controller = new Controller(async () => {}, async (code) => process.exit(code));
process.on("SIGTERM", () => controller.stop(false));
controller.start().then(() => record({ event: "started" }));
