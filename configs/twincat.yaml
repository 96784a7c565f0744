# A cell with Beckhoff TwinCAT 3 and its OPC UA server. NOT TRIED on a real controller.
# docs/context.md has the steps. Find your own nodes with: blast-agent probe opc.tcp://HOST:4840 --config FILE
device_id: cell-6
bundle: wall.npz
state_dir: /var/lib/blast-monitor/cell-6
source: {uri: /dev/video0}

opcua:
  url: opc.tcp://192.168.10.5:4840
  security: Basic256Sha256
  certificate: opcua/agent.der # Made by `blast-agent certificate`. Have the server trust it.
  key: opcua/agent.key
  server_certificate: opcua/twincat.der # Exported from the server.
  username: monitor
  password_file: opcua/password
  # The names after MAIN are examples. Each variable needs {attribute 'OPC.UA.DA' := '1'} in the PLC's program.
  # The namespace is given by its URI, since its index can change. The speed is computed from the position.
  read:
    x: "nsu=urn:BeckhoffAutomation:Ua:PLC1;s=MAIN.axisX.NcToPlc.ActPos"
    y: "nsu=urn:BeckhoffAutomation:Ua:PLC1;s=MAIN.axisY.NcToPlc.ActPos"
    z: "nsu=urn:BeckhoffAutomation:Ua:PLC1;s=MAIN.axisZ.NcToPlc.ActPos"
    power: {node: "nsu=urn:BeckhoffAutomation:Ua:PLC1;s=MAIN.fLaserPower", unit: percent}
    laser_on: "nsu=urn:BeckhoffAutomation:Ua:PLC1;s=MAIN.bLaserOn"
    layer: "nsu=urn:BeckhoffAutomation:Ua:PLC1;s=MAIN.nLayer"
    build: "nsu=urn:BeckhoffAutomation:Ua:PLC1;s=MAIN.sJob"
    acknowledge: "nsu=urn:BeckhoffAutomation:Ua:PLC1;s=MAIN.bMonitorAck"
  write:
    hold: "nsu=urn:BeckhoffAutomation:Ua:PLC1;s=MAIN.bMonitorHold"
    heartbeat: "nsu=urn:BeckhoffAutomation:Ua:PLC1;s=MAIN.nMonitorHeartbeat"
    state: "nsu=urn:BeckhoffAutomation:Ua:PLC1;s=MAIN.sMonitorState"

context:
  full_power_w: 2000 # The laser's power at 100%, in W.

web: {port: 8755}
