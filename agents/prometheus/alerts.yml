# Alert rules for deploysync. They expect one scrape job for each cluster; see docs/monitoring.md.
groups:
  - name: deploysync
    rules:
      - alert: DeploysyncNoMaster
        expr: deploysync_has_master == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} has no master, so no change reaches it'
          description: Run "deploysync status" on that node, which lists the cause.

      - alert: DeploysyncSeveralMasters
        expr: sum by (job) (deploysync_is_master) > 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.job }} has {{ $value }} masters, whose content may drift apart'
          description: Let every node reach every other. The sides then merge by themselves.

      - alert: DeploysyncMemberUnreachable
        expr: max by (job) (deploysync_members{state="unreachable"}) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.job }} cannot reach {{ $value }} of its members'
          description: Start the agents that "deploysync status" shows as unreachable, or retire them.

      - alert: DeploysyncNodeDegraded
        expr: deploysync_state{state="degraded"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} is degraded'
          description: Run "deploysync status", which lists each problem with its cure.

      - alert: DeploysyncNodeBehind
        expr: deploysync_sync_lag_seconds > 900
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} has been behind for {{ $value | humanizeDuration }}'
          description: Run "deploysync status" to see whether it has a problem, or waits in a rollout.

      - alert: DeploysyncRolledBack
        expr: max by (job) (increase(deploysync_rollouts_total{outcome="rolled-back"}[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.job }} has rolled a revision back'
          description: Run "deploysync history" for the reason.

      - alert: DeploysyncMasterFlapping
        expr: max by (job) (increase(deploysync_elections_total[15m])) > 5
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
