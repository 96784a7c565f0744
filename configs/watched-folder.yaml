# The machine's own software holds the camera and writes a file for each frame.
# Every key is described in docs/settings.md.

device_id: cell-4
# bundle: cell-4.npz     # without one it learns by itself
state_dir: /var/lib/blast-monitor/cell-4

source:
  uri: /mnt/machine/meltpool
  watch: true            # wait for new files rather than play those that are there
  pattern: "*.dat"

# Raise this if the software writes in bursts. A longer silence raises a blind alarm.
blind_after_s: 10

mqtt:
  host: 127.0.0.1
  commands: true         # accept `test`, `reset` and `acknowledge` on blast/cell-4/command

web:
  port: 8753
