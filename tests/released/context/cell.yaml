device_id: 007
bundle: good.npz
source: {uri: build.blast, fps: 20, loop: true, frames: [0, 150], telemetry_rows: 0}
recipes: {wall: good.npz, 7.0: good.npz}
state_dir: state
shadow: true
blind_after_s: 2.5
context_timeout_s: 2.01
mqtt:
  host: 127.0.0.1
  port: 8883
  username: cell
  password_file: credential:mqtt
  tls: {ca_file: ca.pem, cert_file: cell.pem, key_file: cell.key}
  keepalive: 10
  client_id: cell-7
  commands: true
sparkplug: {group_id: plant, node_id: n7, primary_host: scada}
web: {host: 127.0.0.1, port: 8751, token_file: token, names: [cell-7.example]}
store: {max_mb: 32}
evidence: {max_mb: 500}
