# A cell with a Siemens SINUMERIK 840D sl or ONE. NOT TRIED on a real controller.
# docs/context.md has the steps. Find your own nodes with: blast-agent probe opc.tcp://HOST:4840 --config FILE
device_id: cell-5
bundle: wall.npz
state_dir: /var/lib/blast-monitor/cell-5
source: {uri: /dev/video0}

opcua:
  url: opc.tcp://192.168.214.241:4840
  security: Basic256Sha256
  certificate: opcua/agent.der # Made by `blast-agent certificate`. Have the controller trust it.
  key: opcua/agent.key
  server_certificate: opcua/sinumerik.der # Exported from the controller.
  username: monitor # A user of the OPC UA server who may read the channel, and write the PLC's data block.
  password_file: opcua/password
  read:
    # Channel 1, in workpiece coordinates. The server samples every 100 ms at best, and a frame waits for it.
    x: "ns=2;s=/Channel/GeometricAxis/actProgPos[u1,1]"
    y: "ns=2;s=/Channel/GeometricAxis/actProgPos[u1,2]"
    z: "ns=2;s=/Channel/GeometricAxis/actProgPos[u1,3]"
    speed: {node: "ns=2;s=/Channel/State/actFeedRateIpo[u1]", unit: mm/min}
    # The rest is the machine builder's choice. These are examples: R parameters, and bits of a data block.
    power: "ns=2;s=/Channel/Parameter/R[u1,50]"
    layer: "ns=2;s=/Channel/Parameter/R[u1,51]"
    recipe: "ns=2;s=/Channel/Parameter/R[u1,52]" # Not progName, which changes with each subprogram.
    laser_on: "ns=2;s=/Plc/DB100.DBX0.0"
    acknowledge: "ns=2;s=/Plc/DB100.DBX0.1"
  write:
    hold: "ns=2;s=/Plc/DB100.DBX2.0"
    heartbeat: "ns=2;s=/Plc/DB100.DBW4" # From 0 to 32,767, and round again.
    state: "ns=2;s=/Plc/DB100.DBW6" # 0 idle, 1 watching, 2 alarm, 3 blind, 4 learning

context:
  signals: {powder: "ns=2;s=/Channel/Parameter/R[u1,53]"}
limits:
  signals: {powder: {min: 2}} # In the feeder's own unit.

web: {port: 8754}
