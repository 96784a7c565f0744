# Alert rules for agents that Prometheus scrapes as the job `blast`, as prometheus.yml beside this file does.
# They are for the people who keep the monitors running. A scrape comes only every few seconds, so the machine
# and its operator should get process alarms over MQTT or OPC UA.
groups:
  - name: blast-monitor
    rules:
      - alert: BlastAgentDown
        expr: up{job="blast"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The agent at {{ $labels.instance }} does not answer, so its builds may be unwatched."

      - alert: BlastNoAgents
        expr: absent(up{job="blast"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus has no targets in the job `blast`, so none of these rules can fire."

      - alert: BlastProcessAlarm
        expr: blast_state{state="alarm"} == 1 unless on (job, instance) blast_shadow == 1
        labels: {severity: critical}
        annotations:
          summary: "The process at {{ $labels.instance }} departs from its good builds."

      # A main loop that has stalled shows as blind too.
      - alert: BlastBlind
        expr: blast_state{state="blind"} == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The agent at {{ $labels.instance }} is blind, so its builds are unwatched."

      # Learning takes about 30 s of deposition. This is a third of the time, as with ever new recipes.
      - alert: BlastLongLearning
        expr: avg_over_time(blast_state{state="learning"}[10m]) > 1 / 3
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The agent at {{ $labels.instance }} keeps learning, so much of its builds is unwatched."

      - alert: BlastFrequentAlarms
        expr: increase(blast_alarms_total[1h]) > 6
        labels: {severity: warning}
        annotations:
          summary: "The agent at {{ $labels.instance }} has raised more than six incidents in an hour. Review them."

      - alert: BlastPartUnhealthy
        expr: blast_healthy == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.part }} of the agent at {{ $labels.instance }} has a problem. Its page says which."

      - alert: BlastEventsUndelivered
        expr: blast_outbox_events > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Events from {{ $labels.instance }} are waiting for the broker, so the SCADA has not had them."

      - alert: BlastFramesLost
        expr: |
          (rate(blast_frames_dropped_total[5m]) + rate(blast_frames_corrupt_total[5m]))
            > 0.01 * rate(blast_frames_total[5m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The agent at {{ $labels.instance }} is losing more than 1% of its frames."
