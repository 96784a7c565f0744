# A network camera, with the page open to the plant's network.
# Every key is described in docs/settings.md. Keep this file private if the address holds a password.

device_id: cell-3
# bundle: cell-3.npz     # without one it learns by itself
state_dir: /var/lib/blast-monitor/cell-3

source:
  # Train on footage recorded from this same stream: compression is part of what the bundle learns.
  uri: rtsp://camera-3.plant.example:554/stream1

mqtt:
  host: broker.plant.example
  tls:                   # port 8883; the client certificate is the login
    ca_file: plant-ca.pem
    cert_file: cell-3.pem
    key_file: cell-3.key

web:
  host: 0.0.0.0
  port: 8752
  token_file: cell-3.token            # openssl rand -hex 16 > cell-3.token
  names: [cell-3.plant.example]       # the name by which browsers reach this machine

evidence:
  max_mb: 5000           # large frames make large clips
