# `make check-alerts` runs these with `promtool test rules`.
rule_files: [alerts.yml]
tests:
  - name: the very first refusal, whose counter starts at 1
    interval: 1m
    input_series:
      - {series: 'obsta_openflow_errors_total{instance="a",reason="OFPFMFC_TABLE_FULL"}', values: _x20 1x30}
    alert_rule_test:
      - {eval_time: 19m, alertname: ObstaRulesRefused, exp_alerts: []}
      - eval_time: 22m
        alertname: ObstaRulesRefused
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, reason: OFPFMFC_TABLE_FULL}
            exp_annotations: {summary: A switch refuses rules with OFPFMFC_TABLE_FULL.}
      - {eval_time: 40m, alertname: ObstaRulesRefused, exp_alerts: []}
  - name: a hand-over from a to b, and then no leader
    interval: 1m
    input_series:
      - {series: 'obsta_leader{instance="a"}', values: 1x9 0x30}
      - {series: 'obsta_leader{instance="b"}', values: 0x9 1x9 0x20}
    alert_rule_test:
      - {eval_time: 18m, alertname: ObstaDown, exp_alerts: []}
      - eval_time: 25m
        alertname: ObstaDown
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No OBSTA controller leads. Streams go on, but nobody can join."}
  - name: one of two areas loses its controller
    interval: 1m
    input_series:
      - {series: 'obsta_leader{area="east"}', values: 1x30}
      - {series: 'obsta_leader{area="west"}', values: 1x9 stale}
    alert_rule_test:
      - eval_time: 13m
        alertname: ObstaDown
        exp_alerts:
          - exp_labels: {severity: critical, area: west}
            exp_annotations: {summary: "No OBSTA controller leads. Streams go on, but nobody can join."}
  - name: a drain is no alarm, and a switch that goes missing is
    interval: 1m
    input_series:
      - {series: 'obsta_problem{code="switch_drained"}', values: 1x30}
      - {series: 'obsta_problem{code="switch_missing"}', values: 0x9 2x9 0x9}
    alert_rule_test:
      - {eval_time: 9m, alertname: ObstaProblem, exp_alerts: []}
      - eval_time: 12m
        alertname: ObstaProblem
        exp_alerts:
          - exp_labels: {severity: warning, code: switch_missing}
            exp_annotations: {summary: "Health has 2 of switch_missing. `obsta health` says where, and what to do."}
      - {eval_time: 22m, alertname: ObstaProblem, exp_alerts: []}
  - name: an encoder stops, and its channel is then missing
    interval: 1m
    input_series:
      - {series: 'obsta_problem{code="sender_silent"}', values: 0 1 0x9}
      - {series: 'obsta_problem{code="channel_missing"}', values: 0 0 1x9}
    alert_rule_test:
      - eval_time: 1m
        alertname: ObstaPictureDamaged
        exp_alerts:
          - exp_labels: {severity: critical, code: sender_silent}
            exp_annotations: {summary: Viewers lose their picture or a part of it (sender_silent). `obsta health` says where.}
      - eval_time: 4m
        alertname: ObstaViewersDark
        exp_alerts:
          - exp_labels: {severity: critical, code: channel_missing}
            exp_annotations: {summary: Viewers do not get their channel. `obsta health` gives the cause.}
      - {eval_time: 4m, alertname: ObstaProblem, exp_alerts: []}
