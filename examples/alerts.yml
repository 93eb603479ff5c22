# Prometheus alert rules for OBSTA. Scrape /metrics every 10 s or more often: a silent stream is removed after 30 s.
# obsta_problem counts the findings in health by their code. docs/findings.md explains each, and says what to do.
groups:
  - name: obsta
    rules:
      - alert: ObstaDown
        # Give each area's controllers a job of their own, or the label `area`.
        expr: >
          max by (job, area) (max_over_time(obsta_leader[1d])) unless max by (job, area) (obsta_leader == 1)
          or absent(max_over_time(obsta_leader[1d]))
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No OBSTA controller leads. Streams go on, but nobody can join."
      - alert: ObstaPictureDamaged
        expr: obsta_problem{code=~"sender_silent|sender_policed|link_loses"} > 0
        for: 0s
        labels: {severity: critical}
        annotations:
          summary: "Viewers lose their picture or a part of it ({{ $labels.code }}). `obsta health` says where."
      - alert: ObstaViewersDark
        expr: >
          obsta_problem{code=~"viewer_.*|channel_missing|channel_off_air|join_late"} > 0
          or obsta_unserved_members > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Viewers do not get their channel. `obsta health` gives the cause."
      - alert: ObstaProblem
        # Every other problem, including types that a later release adds. The first three lines exclude the notices.
        expr: >
          obsta_problem{
            code!~".*_drained|switch_left|switch_avoided|settings_orphaned|cold_backup_stopped",
            code!~"option_ineffective|vlan_closed",
            code!~"group_without_sender|sender_blocked|restart_needed|etcd_history_grows|controller_behind|history_.*",
            code!~"sender_silent|sender_policed|link_loses|viewer_.*|channel_missing|channel_off_air|join_late"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Health has {{ $value }} of {{ $labels.code }}. `obsta health` says where, and what to do."
      - alert: ObstaRulesRefused
        # The counter for a reason appears with its first rejection, which `increase` alone would not see.
        expr: >
          increase(obsta_openflow_errors_total[10m]) > 0
          or (obsta_openflow_errors_total unless obsta_openflow_errors_total offset 10m)
        for: 0s
        labels: {severity: warning}
        annotations:
          summary: "A switch refuses rules with {{ $labels.reason }}."
      - alert: ObstaInternalError
        expr: increase(obsta_exceptions_total[10m]) > 0
        for: 0s
        labels: {severity: warning}
        annotations:
          summary: "The controller has logged an unexpected error."
