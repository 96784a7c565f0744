// A controller's OPC UA server, on node-opcua, which shares no code with the agent's client.
// Usage: node server.js PORT PKI_FOLDER. It takes a JSON object a line on standard input, and sets those nodes.
// "status" gives them that status, "remove" and "add" name a node, and "slowest" is the least publishing interval.
// It prints an object a line: {"ready": true} once it listens, and {"node", "value", "time"} for each client's write.
const path = require("path");
const readline = require("readline");
const ua = require("node-opcua");

const [port, pki] = process.argv.slice(2);
const say = (object) => process.stdout.write(JSON.stringify(object) + "\n");
const READ = {
  LaserOn: ["Boolean", false], Layer: ["Int16", 0], Job: ["String", "B-1\0\0"], "Axes.X.ActPos": ["Double", 0],
  "Axes.Y.ActPos": ["Double", 0], "Axes.Z.ActPos": ["Double", 0], Power: ["Float", 0], Feed: ["UInt16", 0],
  Ack: ["Boolean", false], AckCount: ["UInt16", 0], Powder: ["Float", 0], "Odd;Name[u1,1]": ["Int32", 7],
};
const WRITE = {
  Heartbeat: ["Int16", 0], Hold: ["Boolean", false], State: ["String", ""], HoldWord: ["UInt16", 0], StateCode: ["Byte", 9],
  Gradual: ["Byte", 9], Sudden: ["Boolean", false], Test: ["Boolean", false],
};

async function main() {
  const server = new ua.OPCUAServer({
    port: Number(port),
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    serverCertificateManager: new ua.OPCUACertificateManager({ rootFolder: path.join(pki, "server") }),
    userCertificateManager: new ua.OPCUACertificateManager({ rootFolder: path.join(pki, "users") }),
    securityPolicies: [ua.SecurityPolicy.Basic256Sha256, ua.SecurityPolicy.Aes256_Sha256_RsaPss],
    securityModes: [ua.MessageSecurityMode.None, ua.MessageSecurityMode.SignAndEncrypt],
    allowAnonymous: true,
    userManager: { isValidUser: (name, password) => name === "monitor" && password === "sésame 7" },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace("urn:test:plc");
  const cell = namespace.addObject({ organizedBy: space.rootFolder.objects, browseName: "Cell" });
  const nodes = {};
  const addNode = (name) => {
    const [dataType, value] = READ[name] ?? WRITE[name];
    const access = name in WRITE ? "CurrentRead | CurrentWrite" : "CurrentRead";
    const options = { componentOf: cell, browseName: name, nodeId: `s=${name}`, dataType, accessLevel: access, userAccessLevel: access };
    const node = namespace.addVariable(options);
    node.setValueFromSource({ dataType, value }, ua.StatusCodes.Good, new Date(Date.now() - 3600e3));
    if (name in WRITE) node.on("value_changed", (data) => say({ node: name, value: data.value.value, time: Date.now() / 1000 }));
    nodes[name] = [node, dataType];
  };
  Object.keys({ ...READ, ...WRITE }).forEach(addNode);
  const unit = space.constructExtensionObject(space.findDataType("EUInformation"), { displayName: "mm/min" });
  namespace.addVariable({
    propertyOf: nodes.Feed[0],
    browseName: { namespaceIndex: 0, name: "EngineeringUnits" },
    dataType: "EUInformation",
    value: new ua.Variant({ dataType: "ExtensionObject", value: unit }),
  });
  await server.start();
  say({ ready: true });
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const { time, status: given = "Good", remove, add, slowest, ...values } = JSON.parse(line);
    if (remove) space.deleteNode(nodes[remove][0]);
    if (add) addNode(add);
    if (slowest) ua.Subscription.minimumPublishingInterval = slowest;
    for (const [name, value] of Object.entries(values)) {
      const [node, dataType] = nodes[name];
      const status = value === null ? ua.StatusCodes.BadSensorFailure : ua.StatusCodes[given];
      node.setValueFromSource({ dataType, value: value ?? READ[name][1] }, status, time ? new Date(1000 * time) : new Date());
    }
  }
  process.exit(0);
}

main();
