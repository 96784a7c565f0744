# A USB thermal core (FLIR Boson, Lepton on a PureThermal board) that appears as a V4L2 camera.
# Every key is described in docs/settings.md. Try this file with `blast-agent check --config FILE`.

device_id: cell-1                          # topics are blast/cell-1/...
# bundle: cell-1.npz                       # without one it learns by itself; relative paths start at this file
state_dir: /var/lib/blast-monitor/cell-1   # the folder that the unit blast-agent@cell-1 may write

source:
  # Take the name from `ls /dev/v4l/by-id`: /dev/video0 can be another camera after a reboot.
  uri: /dev/v4l/by-id/usb-FLIR_Boson_12345-video-index0
  dtype: uint16          # insist on the raw counts rather than the 8-bit display picture
  # telemetry_rows: 2    # if the core adds rows of telemetry to the picture

shadow: true             # watch and record, but publish no alarm; remove once the first builds look right

mqtt:
  host: 127.0.0.1

web:
  port: 8750             # http://127.0.0.1:8750/
