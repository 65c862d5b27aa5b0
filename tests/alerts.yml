# SPDX-License-Identifier: MIT OR GPL-2.0
# For `promtool test rules`: every alert stays quiet while all is well, and fires once it is not.

rule_files: [../packaging/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'rmp_device_health{health="data_lost"}', values: 0x20 1x20}
      - {series: 'rmp_device_health{health="stalled"}', values: 0x20 1x20}
      - {series: 'rmp_device_health{health="degraded"}', values: 0x20 1x20}
      - {series: 'rmp_device_health{health="healthy"}', values: 1x20 0x20}
      - {series: 'rmp_device_up{name="swap"}', values: 1x20 0x20}
      - {series: 'rmp_device_watched{name="swap"}', values: 1x20 0x20}
      - {series: 'rmp_device_watched{device="/dev/rmp1"}', values: 0x41}
      - {series: rmp_device_size_bytes, values: 100x41}
      - {series: rmp_device_room_bytes, values: 50x20 5x20}
      - {series: rmp_device_oversized, values: 1x41}
      - {series: rmp_store_reachable, values: 1x18 0 1 0x20}
      - {series: rmp_device_overdue_requests, values: 0x17 1 0x1 3x20}
      - {series: rmp_store_failing, values: 0x17 1 0x1 1x20}
      - {series: 'rmp_store_reachable{donor="far"}', values: 1x41}
      - {series: 'rmp_store_ailment{donor="far", ailment="far"}', values: 0x20 1x20}
      # An unreachable store has an alert already.
      - {series: 'rmp_store_ailment{ailment="drops_pages"}', values: 0x20 1x20}
      - {series: rmp_store_corrupt_pages_total, values: 0x20 1x20}
      - {series: 'node_textfile_mtime_seconds{file="/a/rmp.prom"}', values: 0+60x20 1200x20}
      - {series: rmp_donor_wanted_bytes, values: 0x20 1x20}
      - {series: rmp_donor_spilled_bytes, values: 0x20 1x20}
      - {series: rmp_donor_spill_disk_failing, values: 0x41}
      - {series: rmp_donor_spill_disk_hung, values: 0x20 1x20}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[20m])
        eval_time: 20m
        exp_samples: []
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples: [{labels: '{}', value: 15}]

  # Of a device that has lost its margin, one that is degraded and one whose policy is none.
  - interval: 1m
    input_series:
      - {series: 'rmp_device_survives_one_loss{device="a"}', values: 1x20 0x40}
      - {series: 'rmp_device_health{device="a", health="healthy"}', values: 1x61}
      - {series: 'rmp_device_stored_bytes{device="a", safety="protected"}', values: 9x61}
      - {series: 'rmp_device_survives_one_loss{device="b"}', values: 0x61}
      - {series: 'rmp_device_health{device="b", health="healthy"}', values: 0x61}
      - {series: 'rmp_device_stored_bytes{device="b", safety="protected"}', values: 9x61}
      - {series: 'rmp_device_survives_one_loss{device="c"}', values: 0x61}
      - {series: 'rmp_device_health{device="c", health="healthy"}', values: 1x61}
      - {series: 'rmp_device_stored_bytes{device="c", safety="protected"}', values: 0x61}
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 45m
        exp_samples: []
      - expr: count by (alertname, device) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples: [{labels: '{alertname="RmpWouldNotSurviveALoss", device="a"}', value: 1}]

  # Of a donor that never connected or is the client, and of swap that is off, waits, is on or was never meant to be.
  - interval: 1m
    input_series:
      - {series: 'rmp_store_missing{name="late"}', values: 1x20}
      - {series: 'rmp_store_reachable{name="late"}', values: 0x20}
      - {series: 'rmp_store_missing{name="gone"}', values: 0x20}
      - {series: 'rmp_store_reachable{name="gone"}', values: 0x20}
      - {series: 'rmp_device_own_donors{name="own"}', values: 1x20}
      - {series: 'rmp_device_own_donors{name="well"}', values: 0x20}
      - {series: 'rmp_device_up{name="off"}', values: 0x20}
      - {series: 'rmp_device_swap_bytes{device="a", name="off"}', values: 0x20}
      - {series: 'rmp_device_swap{device="a", name="off", state="turned_off"}', values: 1x20}
      - {series: 'rmp_device_swap{device="b", name="new", state="waiting"}', values: 1x20}
      - {series: 'rmp_device_swap{device="c", name="well", state="turned_off"}', values: 0x20}
      - {series: 'rmp_device_swap{device="c", name="well", state="on"}', values: 1x20}
      - {series: 'rmp_device_swap{device="d", state="unmanaged"}', values: 1x20}
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 4m
        exp_samples: []
      - expr: count by (alertname, name) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="RmpDonorMissing", name="late"}', value: 1}
          - {labels: '{alertname="RmpDonorUnreachable", name="gone"}', value: 1}
          - {labels: '{alertname="RmpSwapsToItself", name="own"}', value: 1}
          - {labels: '{alertname="RmpSwapTurnedOff", name="off"}', value: 1}
          - {labels: '{alertname="RmpSwapWaitsForRoom", name="new"}', value: 1}

  # Of a donor that stops in good order, one whose pages cannot move, and a clone that two report.
  - interval: 1m
    input_series:
      - {series: 'rmp_store_stranded{donor="orderly"}', values: 0x21}
      - {series: 'rmp_store_stops_in_seconds{donor="orderly"}', values: _x5 100 40}
      - {series: 'rmp_store_stranded{donor="stuck"}', values: 0x5 1 1 0x13}
      - {series: 'rmp_store_clones{donor="orderly"}', values: 0x5 1x15}
      - {series: 'rmp_store_clones{donor="stuck"}', values: 0x5 1x15}
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 5m
        exp_samples: []
      - expr: count by (alertname, donor) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples: [{labels: '{alertname="RmpDonorAboutToDropPages", donor="stuck"}', value: 1}]
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{alertname="RmpClonedMachine"}', value: 1}]
