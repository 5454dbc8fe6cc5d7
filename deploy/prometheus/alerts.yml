groups:
  - name: pfstream-assets
    rules:
      # Near is 10 minutes for a discharge, and a day or 10 cycles for wear.
      # Each `within` must be one of the daemon's metrics.risk_within_seconds or risk_within_cycles.
      - alert: PfstreamFailureNear
        expr: |
          (
            pfstream_failure_risk_ratio{unit="seconds", within="600"}
              and on (job, instance, asset) pfstream_asset_info{event="end_of_discharge"}
            or
            pfstream_failure_risk_ratio{unit="seconds", within="86400"}
              unless on (job, instance, asset) pfstream_asset_info{event="end_of_discharge"}
            or
            pfstream_failure_risk_ratio{unit="cycles", within="10"}
          ) >= 0.5
          unless on (job, instance, asset) pfstream_asset_status{status="charging"}
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $labels.asset }} has a {{ $value | humanizePercentage }} risk of failing within
            {{ $labels.within }} {{ $labels.unit }} of use

      # One failure in five is worth slowing down for, and a minute lets a hill pass. Both are judgements.
      # A plan on a pack that is charging is already being seen to.
      - alert: PfstreamPlanAtRisk
        expr: |
          pfstream_plan_arrival_ratio < 0.8
          unless on (job, instance, asset) pfstream_asset_status{status="charging"}
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.asset }} has a {{ $value | humanizePercentage }} chance of completing its plan"

      # 30 cycles are a month of daily use, which is time to order a pack. A pack that was already worn
      # when tracking began shows no trend for a while, so its health counts too.
      - alert: PfstreamBatteryWornOut
        expr: |
          max without (bound) (pfstream_health_ratio{bound="mean"})
          and on (job, instance, asset) (
            pfstream_life_remaining_cycles{bound="median"} <= 30
            or
            pfstream_health_ratio{bound="high"} < ignoring (bound) pfstream_end_of_life_health_ratio
          )
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.asset }} is near or past its end of life, at {{ $value | humanizePercentage }} health

      # Such an asset has no time left to alert on.
      - alert: PfstreamSamplesMisread
        expr: pfstream_misread == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.asset }} is not tracked, as its {{ $labels.what }} is misread; set {{ $labels.cure }}"

      # A glitch of a few samples is over before this fires.
      - alert: PfstreamSensorFault
        expr: pfstream_sensor_fault == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.sensor }} readings of {{ $labels.asset }} are faulty, and are set aside"

      # The daemon calls an asset stale by that asset's own rate, so a slow one raises no false alarm.
      - alert: PfstreamIntervalsMissing
        expr: pfstream_intervals_missing == 1
        labels:
          severity: warning
        annotations:
          summary: "The intervals for {{ $labels.asset }} keep missing; fit its model again"

      - alert: PfstreamAssetSilent
        expr: |
          time() - pfstream_last_sample_timestamp_seconds > 300
          and on (job, instance, asset) pfstream_asset_status{status="stale"}
          and on (job, instance) pfstream_broker_connected == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.asset }} has sent nothing for {{ $value | humanizeDuration }}"

  - name: pfstream-daemon
    rules:
      - alert: PfstreamDaemonBehind
        expr: pfstream_lag_seconds > 30
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "pfstream on {{ $labels.instance }} is {{ $value | humanizeDuration }} behind"

      - alert: PfstreamBrokerLost
        expr: pfstream_broker_connected == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "pfstream on {{ $labels.instance }} has no connection to its broker"

      # In a cluster, the journal is JetStream. A minute lets an election pass.
      - alert: PfstreamJournalUnwritable
        expr: pfstream_store_writable == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "pfstream on {{ $labels.instance }} cannot write its journal, so it tracks nothing new"

      - alert: PfstreamResultsDropped
        expr: increase(pfstream_results_dropped_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "The broker will not take some results of {{ $labels.instance }} ({{ $labels.reason }})"

      - alert: PfstreamDaemonDuplicated
        expr: pfstream_other_daemons > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Another daemon uses the prefix of pfstream on {{ $labels.instance }}; its log names it"

      - alert: PfstreamDaemonDown
        expr: up{job="pfstream"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "pfstream on {{ $labels.instance }} does not answer"
