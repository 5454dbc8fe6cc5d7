# promtool test rules alerts_test.yml
rule_files:
  - alerts.yml
evaluation_interval: 30s

tests:
  - name: near is minutes for a pack that is not charging, and a day or ten cycles for wear
    interval: 1m
    input_series:
      - { series: 'pfstream_asset_info{asset="bike", event="end_of_discharge"}', values: 1x5 }
      - { series: 'pfstream_failure_risk_ratio{asset="bike", unit="seconds", within="600"}', values: 0 0 0.4 0.8x2 }
      - { series: 'pfstream_failure_risk_ratio{asset="bike", unit="seconds", within="86400"}', values: 1x5 }
      - { series: 'pfstream_asset_info{asset="docked", event="end_of_discharge"}', values: 1x5 }
      - { series: 'pfstream_asset_status{asset="docked", status="charging"}', values: 1x5 }
      - { series: 'pfstream_failure_risk_ratio{asset="docked", unit="seconds", within="600"}', values: 1x5 }
      - { series: 'pfstream_asset_info{asset="pump", event="failure"}', values: 1x5 }
      - { series: 'pfstream_failure_risk_ratio{asset="pump", unit="seconds", within="86400"}', values: 0x2 0.6x2 }
      - { series: 'pfstream_failure_risk_ratio{asset="cell", unit="cycles", within="10"}', values: 0x2 0.5x2 }
    alert_rule_test:
      - { eval_time: 3m, alertname: PfstreamFailureNear }
      - eval_time: 4m
        alertname: PfstreamFailureNear
        exp_alerts:
          - exp_labels: { severity: critical, asset: bike, unit: seconds, within: "600" }
            exp_annotations: { summary: bike has a 80% risk of failing within 600 seconds of use }
          - exp_labels: { severity: critical, asset: pump, unit: seconds, within: "86400" }
            exp_annotations: { summary: pump has a 60% risk of failing within 86400 seconds of use }
          - exp_labels: { severity: critical, asset: cell, unit: cycles, within: "10" }
            exp_annotations: { summary: cell has a 50% risk of failing within 10 cycles of use }

  - name: a plan is at risk if its chance stays low, but not in a dip or on charge
    interval: 30s
    input_series:
      - { series: 'pfstream_plan_arrival_ratio{asset="far"}', values: 0.9 0.9 0.6x4 }
      - { series: 'pfstream_plan_arrival_ratio{asset="hill"}', values: 0.9 0.9 0.9 0.7 0.7 0.9 }
      - { series: 'pfstream_plan_arrival_ratio{asset="docked"}', values: 0.1x6 }
      - { series: 'pfstream_asset_status{asset="docked", status="charging"}', values: 1x6 }
    alert_rule_test:
      - { eval_time: 90s, alertname: PfstreamPlanAtRisk }
      - eval_time: 2m
        alertname: PfstreamPlanAtRisk
        exp_alerts:
          - exp_labels: { severity: warning, asset: far }
            exp_annotations: { summary: far has a 60% chance of completing its plan }

  - name: a pack is worn out if few cycles are left or its health is surely low, but not if it may be low
    interval: 1m
    input_series:
      - { series: 'pfstream_health_ratio{asset="fading", bound="mean"}', values: 0.82x15 }
      - { series: 'pfstream_life_remaining_cycles{asset="fading", bound="median"}', values: 31 30x14 }
      - { series: 'pfstream_health_ratio{asset="used", bound="mean"}', values: 0.7x15 }
      - { series: 'pfstream_health_ratio{asset="used", bound="high"}', values: 0.9 0.75x14 }
      - { series: 'pfstream_end_of_life_health_ratio{asset="used"}', values: 0.8x15 }
      - { series: 'pfstream_health_ratio{asset="unsure", bound="mean"}', values: 0.78x15 }
      - { series: 'pfstream_health_ratio{asset="unsure", bound="high"}', values: 0.9x15 }
      - { series: 'pfstream_end_of_life_health_ratio{asset="unsure"}', values: 0.8x15 }
      - { series: 'pfstream_life_remaining_cycles{asset="unsure", bound="low"}', values: 0x15 }
    alert_rule_test:
      - { eval_time: 10m, alertname: PfstreamBatteryWornOut }
      - eval_time: 12m
        alertname: PfstreamBatteryWornOut
        exp_alerts:
          - exp_labels: { severity: warning, asset: fading }
            exp_annotations: { summary: "fading is near or past its end of life, at 82% health" }
          - exp_labels: { severity: warning, asset: used }
            exp_annotations: { summary: "used is near or past its end of life, at 70% health" }

  - name: a lasting sensor fault is named until it recovers, and a glitch is not
    interval: 1m
    input_series:
      - { series: 'pfstream_sensor_fault{asset="bike", sensor="current"}', values: 1x10 stale }
      - { series: 'pfstream_sensor_fault{asset="bike", sensor="voltage"}', values: _x4 1 1 stale }
    alert_rule_test:
      - { eval_time: 4m, alertname: PfstreamSensorFault }
      - eval_time: 10m
        alertname: PfstreamSensorFault
        exp_alerts:
          - exp_labels: { severity: warning, asset: bike, sensor: current }
            exp_annotations: { summary: "The current readings of bike are faulty, and are set aside" }
      - { eval_time: 12m, alertname: PfstreamSensorFault }

  - name: a stale asset is silent, a slow one is not, and a lost broker raises one alert for all
    interval: 1m
    input_series:
      - { series: 'pfstream_last_sample_timestamp_seconds{instance="rig", asset="bike"}', values: 0x15 }
      - { series: 'pfstream_asset_status{instance="rig", asset="bike", status="stale"}', values: 1x15 }
      - { series: 'pfstream_last_sample_timestamp_seconds{instance="rig", asset="slow"}', values: 0x15 }
      - { series: 'pfstream_asset_status{instance="rig", asset="slow", status="tracking"}', values: 1x15 }
      - { series: 'pfstream_broker_connected{instance="rig"}', values: 1 0 1x8 0x4 }
    alert_rule_test:
      - { eval_time: 90s, alertname: PfstreamBrokerLost }
      - { eval_time: 5m, alertname: PfstreamAssetSilent }
      - eval_time: 10m
        alertname: PfstreamAssetSilent
        exp_alerts:
          - exp_labels: { severity: warning, instance: rig, asset: bike }
            exp_annotations: { summary: bike has sent nothing for 10m 0s }
      - { eval_time: 13m, alertname: PfstreamAssetSilent }
      - eval_time: 13m
        alertname: PfstreamBrokerLost
        exp_alerts:
          - exp_labels: { severity: critical, instance: rig }
            exp_annotations: { summary: pfstream on rig has no connection to its broker }

  - name: a misread asset is named with its cure
    interval: 1m
    input_series:
      - { series: 'pfstream_misread{instance="rig", asset="bike", what="t", cure="samples.time_unit=ms"}', values: 1x3 }
    alert_rule_test:
      - { eval_time: 30s, alertname: PfstreamSamplesMisread }
      - eval_time: 2m
        alertname: PfstreamSamplesMisread
        exp_alerts:
          - exp_labels: { severity: warning, instance: rig, asset: bike, what: t, cure: samples.time_unit=ms }
            exp_annotations: { summary: "bike is not tracked, as its t is misread; set samples.time_unit=ms" }

  - name: intervals that keep missing are told at once
    interval: 1m
    input_series:
      - { series: 'pfstream_intervals_missing{instance="rig", asset="bike"}', values: 0 1 }
    alert_rule_test:
      - { eval_time: 30s, alertname: PfstreamIntervalsMissing }
      - eval_time: 1m
        alertname: PfstreamIntervalsMissing
        exp_alerts:
          - exp_labels: { severity: warning, instance: rig, asset: bike }
            exp_annotations: { summary: "The intervals for bike keep missing; fit its model again" }

  - name: a burst is not being behind, but lasting lag is
    interval: 1m
    input_series:
      - { series: 'pfstream_lag_seconds{instance="rig"}', values: 90x2 0 90x8 }
    alert_rule_test:
      - { eval_time: 6m, alertname: PfstreamDaemonBehind }
      - eval_time: 10m
        alertname: PfstreamDaemonBehind
        exp_alerts:
          - exp_labels: { severity: warning, instance: rig }
            exp_annotations: { summary: pfstream on rig is 1m 30s behind }

  - name: a journal that stays unwritable is an alert, and a moment's trouble is not
    interval: 30s
    input_series:
      - { series: 'pfstream_store_writable{instance="rig"}', values: 1 0 1 1 0x3 1 }
    alert_rule_test:
      - { eval_time: 1m, alertname: PfstreamJournalUnwritable }
      - { eval_time: 2m, alertname: PfstreamJournalUnwritable }
      - eval_time: 3m
        alertname: PfstreamJournalUnwritable
        exp_alerts:
          - exp_labels: { severity: critical, instance: rig }
            exp_annotations: { summary: "pfstream on rig cannot write its journal, so it tracks nothing new" }
      - { eval_time: 4m, alertname: PfstreamJournalUnwritable }

  - name: a dropped result is an alert for a quarter of an hour
    interval: 1m
    input_series:
      - { series: 'pfstream_results_dropped_total{instance="rig", reason="too_large"}', values: 0 0 1x20 }
      - { series: 'pfstream_results_dropped_total{instance="rig", reason="refused"}', values: 0x22 }
    alert_rule_test:
      - eval_time: 3m
        alertname: PfstreamResultsDropped
        exp_alerts:
          - exp_labels: { severity: warning, instance: rig, reason: too_large }
            exp_annotations: { summary: The broker will not take some results of rig (too_large) }
      - { eval_time: 20m, alertname: PfstreamResultsDropped }

  - name: a second daemon is an alert, unless it is just taking over
    interval: 1m
    input_series:
      - { series: 'pfstream_other_daemons{instance="rig"}', values: 1 0 1x3 }
    alert_rule_test:
      - { eval_time: 1m, alertname: PfstreamDaemonDuplicated }
      - eval_time: 4m
        alertname: PfstreamDaemonDuplicated
        exp_alerts:
          - exp_labels: { severity: critical, instance: rig }
            exp_annotations: { summary: Another daemon uses the prefix of pfstream on rig; its log names it }

  - name: a daemon that stops answering is down
    interval: 1m
    input_series:
      - { series: 'up{job="pfstream", instance="rig"}', values: 1 1 0x3 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PfstreamDaemonDown }
      - eval_time: 4m
        alertname: PfstreamDaemonDown
        exp_alerts:
          - exp_labels: { severity: critical, job: pfstream, instance: rig }
            exp_annotations: { summary: pfstream on rig does not answer }
