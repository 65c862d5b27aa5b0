# SPDX-License-Identifier: MIT OR GPL-2.0
# Example Prometheus alerts. Clients' figures come from `rmpctl metrics --output`, through the node
# exporter's textfile collector, and donors' from rmp_server's `metrics` address.

groups:
  - name: rmp-clients
    rules:
      - alert: RmpDataLost
        expr: rmp_device_health{health="data_lost"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} has lost pages"
          action: Restart the programs that use swap there. They get SIGBUS or SIGSEGV on a lost page.

      - alert: RmpStalled
        expr: rmp_device_health{health="stalled"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} is waiting for donors"
          action: Bring the donors back. Nothing is lost if their daemons have kept running. rmpctl status names them.

      # It does not wait, as a donor gives its clients only two minutes by default.
      - alert: RmpDonorAboutToDropPages
        expr: rmp_store_stranded == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.donor }} is stopping, and {{ $labels.instance }} cannot move its pages in time"
          action: Add a donor, or let one lend more. rmpctl status shows the time left.

      - alert: RmpClonedMachine
        expr: max without(donor, address) (rmp_store_clones) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Another machine has the machine id of {{ $labels.instance }}"
          action: Give each clone its own /etc/machine-id. rmpctl donor status on a donor shows them.

      - alert: RmpDegraded
        expr: rmp_device_health{health="degraded"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} is degraded"
          action: See rmpctl status. It may need another donor.

      - alert: RmpRequestsOverdue
        expr: rmp_device_overdue_requests > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Requests to {{ $labels.device }} on {{ $labels.instance }} wait for over a second"
          action: See in rmpctl top which store is slow or has stopped.

      # A policy of none protects no page, and promises nothing.
      - alert: RmpWouldNotSurviveALoss
        expr: >-
          rmp_device_survives_one_loss == 0
          and ignoring(health) rmp_device_health{health="healthy"} == 1
          and ignoring(safety) rmp_device_stored_bytes{safety="protected"} > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} would not survive one more loss"
          action: See rmpctl status, which says why.

      - alert: RmpSwapTurnedOff
        expr: rmp_device_swap{state="turned_off"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Something has run swapoff for {{ $labels.name }} on {{ $labels.instance }}"
          action: Run rmpctl up to turn it on again.

      - alert: RmpSwapWaitsForRoom
        expr: rmp_device_swap{state="waiting"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.name }} on {{ $labels.instance }} is not swap, as no donor has room"
          action: See rmpctl status, which names the missing donors or the limit.

      # A device that exists has one of the two alerts above.
      - alert: RmpDeviceDown
        expr: rmp_device_up == 0 unless ignoring(device) rmp_device_swap_bytes
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.name }} on {{ $labels.instance }} is configured but not in use"
          action: Run rmpctl doctor.

      - alert: RmpNotWatched
        expr: rmp_device_watched{name!=""} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Nothing adds donors to {{ $labels.name }} on {{ $labels.instance }}"
          action: Run rmpctl up.

      # Donors that are merely away do not make a device oversized.
      - alert: RmpDonorsNearlyFull
        expr: rmp_device_room_bytes < 0.1 * rmp_device_size_bytes and rmp_device_oversized == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} is nearly out of room"
          action: See rmpctl status, which names the limit. It may need another donor.

      - alert: RmpDonorUnreachable
        expr: rmp_store_reachable == 0 unless rmp_store_missing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.donor }}"
          action: See rmpctl status, which says why. Bring it back, or take it off the list.

      - alert: RmpDonorMissing
        expr: rmp_store_missing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lists {{ $labels.donor }}, but cannot add it"
          action: See rmpctl status, which says why. Start it, or take it off the list.

      - alert: RmpSwapsToItself
        expr: rmp_device_own_donors > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} swaps to a daemon on itself, which protects nothing"
          action: Add a donor on another machine, and remove the one that rmpctl status names.

      - alert: RmpDonorFailing
        expr: rmp_store_failing == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.donor }} is connected to {{ $labels.instance }}, but is no protection"
          action: See rmpctl status, which says why. Mend it, or take it off the list.

      - alert: RmpStoreAiling
        expr: >-
          rmp_store_ailment == 1
          and ignoring(ailment) rmp_store_reachable == 1
          unless ignoring(ailment) rmp_store_failing == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.donor }} is unwell for {{ $labels.instance }}: {{ $labels.ailment }}"
          action: See rmpctl status, and check its link and its load.

      - alert: RmpDonorCorruptsPages
        expr: increase(rmp_store_corrupt_pages_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.donor }} has returned altered pages to {{ $labels.instance }}"
          action: Run rmpctl scrub on the client, and test the donor's hardware.

      # A machine whose swap is stalled may be unable to say so.
      - alert: RmpMetricsStale
        expr: time() - node_textfile_mtime_seconds{file=~".*rmp.prom"} > 300
        labels: {severity: warning}
        annotations:
          summary: "rmpctl metrics has not run on {{ $labels.instance }} for five minutes"
          action: Check that machine, and whatever runs rmpctl metrics there.

  - name: rmp-donors
    rules:
      - alert: RmpDonorWantsMemoryBack
        expr: rmp_donor_wanted_bytes > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The clients of {{ $labels.instance }} are not giving its memory back"
          action: Give them another donor. rmpctl donor status names them.

      - alert: RmpDonorSpilling
        expr: rmp_donor_spilled_bytes > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps clients' pages on its disk"
          action: Free memory there, or evict the clients that are gone for good.

      - alert: RmpDonorSpillDiskBad
        expr: rmp_donor_spill_disk_failing + rmp_donor_spill_disk_hung > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The spill disk of {{ $labels.instance }} fails or hangs"
          action: See dmesg there, and mend or replace that disk.
