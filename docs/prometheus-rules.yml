# Example alerting rules for `cellgauge serve`. Name this file in Prometheus's rule_files.
# Every host reports the whole store's cellgauge_alerts, so the rules take their maximum, never their sum.
groups:
  - name: cellgauge-batteries
    rules:
      - alert: BatteryLimitExceeded
        expr: max by (battery, type, alert) (cellgauge_alerts{alert=~"over_.*|under_voltage|cold_charge"}) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.alert }} in {{ $value }} {{ $labels.battery }}(s)"
          description: "See /v1/{{ $labels.battery }}s?alert={{ $labels.alert }}"
      - alert: BatteryNeedsAttention
        expr: max by (battery, type, alert) (cellgauge_alerts{alert=~"sensor_fault|low_soh|resistance_rise|type_mismatch"}) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.alert }} in {{ $value }} {{ $labels.battery }}(s)"
          description: "See /v1/{{ $labels.battery }}s?alert={{ $labels.alert }}"
      - alert: BatteriesSilent
        expr: max by (battery, type) (cellgauge_alerts{alert="silent"}) > 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "No samples from {{ $value }} {{ $labels.battery }}(s)"
  - name: cellgauge-service
    rules:
      - alert: CellgaugeAway
        expr: absent(cellgauge_alerts)
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "The service or its store does not answer, so no battery is watched"
      - alert: CellgaugeDropsLateSamples
        expr: sum(rate(cellgauge_samples_total{outcome="late"}[1h])) / sum(rate(cellgauge_samples_total[1h])) > 0.01
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of samples are late. Raise --keep-days, or look for clock resets"
      - alert: CellgaugeRefusedModel
        expr: sum(increase(cellgauge_model_changes_total{outcome="refused"}[15m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "A model could not be read or was refused. /v1/model says why"
