# A GigE Vision or USB3 Vision camera, a machine that names its recipe, and a SCADA that speaks Sparkplug B.
# Needs the `genicam` extra and the vendor's GenTL producer. Every key is described in docs/settings.md.

device_id: cell-2
state_dir: /var/lib/blast-monitor/cell-2

bundle: wall.npz         # watches until the machine names a recipe
recipes:                 # a recipe that is not listed raises a blind alarm
  wall: wall.npz
  flange: flange.onnx

source:
  uri: genicam:40012345  # the camera's serial number
  producer: /opt/pylon/lib/gentlproducer/gtl/ProducerGEV.cti
  features:              # set each time the camera is opened; keep them as they were for training
    PixelFormat: Mono12
    ExposureAuto: "Off"
    ExposureTime: 200.0

mqtt:
  host: broker.plant.example
  username: cell-2
  password_file: credential:mqtt-password   # a systemd credential, or the path of a file
  tls:
    ca_file: plant-ca.pem

sparkplug:
  group_id: plant

web:
  port: 8751             # each agent on a machine needs its own
