# Alert rules for deploysync. They expect one scrape job for each cluster; see docs/monitoring.md.
groups:
  - name: deploysync
    rules:
      - alert: DeploysyncNoMaster
        expr: deploysync_has_master == 0 unless on (job, instance) deploysync_in_maintenance == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} has no master, so no change reaches it'
          description: Run "deploysync status" on that node, which lists the cause.

      - alert: DeploysyncSeveralMasters
        # A node in maintenance that is cut off is its own master, and publishes nothing.
        expr: >-
          sum by (job) (
            deploysync_is_master unless on (job, instance) (
              deploysync_in_maintenance == 1
              and on (job, instance) sum by (job, instance) (deploysync_members{state!="unreachable"}) == 1
            )
          ) > 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.job }} has {{ $value }} masters, whose content may drift apart'
          description: Let every node reach every other. The sides then merge by themselves.

      - alert: DeploysyncMemberUnreachable
        expr: >-
          max by (job) (
            (
              deploysync_members{state="unreachable"}
              - on (job, instance) sum by (job, instance) (deploysync_member_in_maintenance{state="unreachable"})
              or on (job, instance) deploysync_members{state="unreachable"}
            )
            unless on (job, instance) deploysync_in_maintenance == 1
          ) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.job }} cannot reach {{ $value }} of its members'
          description: Start the agents that "deploysync status" shows as unreachable, or retire them.

      - alert: DeploysyncNodeDegraded
        expr: deploysync_state{state="degraded"} == 1 unless on (job, instance) deploysync_in_maintenance == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} is degraded'
          description: Run "deploysync status", which lists each problem with its cure.

      - alert: DeploysyncNodeBehind
        # The lag grows during maintenance and while a rollout waits, so the node gets 15 minutes afterwards.
        expr: >-
          deploysync_sync_lag_seconds > 900
          unless on (job, instance) max_over_time(deploysync_in_maintenance[15m]) == 1
          unless on (job) max_over_time(deploysync_open_rollouts{state!="running"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} has been behind for {{ $value | humanizeDuration }}'
          description: Run "deploysync status" to see whether it has a problem, or waits in a rollout.

      - alert: DeploysyncServerUnhealthy
        expr: deploysync_server_health{health="unhealthy"} == 1 unless on (job, instance) deploysync_in_maintenance == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: 'The app server of {{ $labels.instance }} fails its health check'
          description: Run "deploysync status" for the check's output.

      - alert: DeploysyncRollbackPaused
        expr: max by (job) (deploysync_rollback_paused) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.job }} has paused a rollback, because the earlier version fails too'
          description: Mend a server that "deploysync status" shows as unhealthy, or deploy a version that works.

      - alert: DeploysyncCanaryWaiting
        expr: max by (job) (deploysync_open_rollouts{state="awaiting-promote"}) > 0
        for: 4h
        labels: { severity: warning }
        annotations:
          summary: 'A canary has been waiting in {{ $labels.job }} for 4 hours'
          description: Run "deploysync rollout promote" or "deploysync rollout abort".

      - alert: DeploysyncNoChecker
        expr: max by (job) (deploysync_open_rollouts{state="awaiting-checker"}) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: 'A change waits in {{ $labels.job }}, because no node that can check it is available'
          description: Bring back a node that has a health check for it, or run "deploysync rollout abort".

      - alert: DeploysyncLongFreeze
        # A freeze with an end cannot be forgotten.
        expr: max by (job) (deploysync_frozen == 1 and deploysync_freeze_end_time_seconds == 0)
        for: 24h
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.job }} has been frozen for a day'
          description: Run "deploysync unfreeze", or give the freeze an end with "deploysync freeze --for".

      - alert: DeploysyncLongMaintenance
        expr: max by (job, member) (deploysync_member_in_maintenance)
        for: 24h
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.member }} of {{ $labels.job }} has been in maintenance for a day'
          description: Run "deploysync maintenance off {{ $labels.member }}".

      - alert: DeploysyncRolledBack
        expr: max by (job) (increase(deploysync_rollouts_total{outcome="rolled-back"}[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.job }} has rolled a revision back'
          description: Run "deploysync history" for the reason.

      - alert: DeploysyncMasterFlapping
        expr: >-
          max by (job) (
            increase(deploysync_elections_total[15m])
            unless on (job, instance) max_over_time(deploysync_in_maintenance[15m]) == 1
          ) > 5
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.job }} keeps changing its master'
          description: Look for a bad link or an overloaded node, or raise failureTimeout.

      - alert: DeploysyncStoreUnavailable
        expr: max by (job, store) (deploysync_store_available) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.job }} cannot use the store {{ $labels.store }}'
          description: Run "deploysync status" for the cause. Changes wait for a write-through store.

      - alert: DeploysyncSiteBehind
        # A site that is offline is expected to fall behind.
        expr: >-
          max by (job, remote) (deploysync_site_lag_seconds) > 900
          unless on (job, remote) deploysync_site_state{state="offline"} == 1
        labels: { severity: warning }
        annotations:
          summary: 'The site {{ $labels.remote }} is {{ $value | humanizeDuration }} behind {{ $labels.job }}'
          description: Run "deploysync status" for its state.

      - alert: DeploysyncOpenConflicts
        expr: max by (job) (deploysync_open_conflicts) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.job }} has open conflicts: {{ $value }}'
          description: Run "deploysync conflicts", and resolve each.

      - alert: DeploysyncConflictLoss
        expr: max by (job) (deploysync_conflict_losses) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'A conflict took files off the servers of {{ $labels.job }}'
          description: Run "deploysync status" to see where they are kept, and then "deploysync conflicts ack".
