# For `promtool test rules`. Each check lists all the alerts that fire at that time.
rule_files: [../../agents/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - name: a failover is quiet, and a lasting lack of a master is not
    interval: 1m
    input_series:
      - { series: 'deploysync_has_master{job="j", instance="a"}', values: 1 0 1 1 0 0 0 0 1 }
      - { series: 'deploysync_has_master{job="j", instance="b"}', values: 1x8 }
    promql_expr_test:
      - eval_time: 1m
        expr: &firing sum without (alertstate, severity) (ALERTS{alertstate="firing"})
        exp_samples: []
      - { eval_time: 5m, expr: *firing, exp_samples: [] }
      - eval_time: 7m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncNoMaster", job="j", instance="a"}', value: 1 }
      - { eval_time: 8m, expr: *firing, exp_samples: [] }

  - name: two masters count only within one cluster, and only if they last
    interval: 1m
    input_series:
      - { series: 'deploysync_is_master{job="j", instance="a"}', values: 1x8 }
      - { series: 'deploysync_is_master{job="j", instance="b"}', values: 0 1 0 0 1 1 1 1 0 }
      - { series: 'deploysync_is_master{job="k", instance="z"}', values: 1x8 }
    promql_expr_test:
      - { eval_time: 1m, expr: *firing, exp_samples: [] }
      - { eval_time: 3m, expr: *firing, exp_samples: [] }
      - eval_time: 7m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncSeveralMasters", job="j"}', value: 1 }
      - { eval_time: 8m, expr: *firing, exp_samples: [] }

  - name: a restart is quiet, and a member that stays away is one alert for the cluster
    interval: 1m
    input_series:
      - { series: 'deploysync_members{job="j", instance="a", state="unreachable"}', values: 0 1 1 0 1x6 }
      - { series: 'deploysync_members{job="j", instance="b", state="unreachable"}', values: 0 1 1 0 1x6 }
      - { series: 'deploysync_members{job="j", instance="a", state="in-sync"}', values: 2x10 }
    promql_expr_test:
      - { eval_time: 2m, expr: *firing, exp_samples: [] }
      - { eval_time: 8m, expr: *firing, exp_samples: [] }
      - eval_time: 10m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncMemberUnreachable", job="j"}', value: 1 }

  - name: a degraded node alerts, and a syncing one does not
    interval: 1m
    input_series:
      - { series: 'deploysync_state{job="j", instance="a", state="degraded"}', values: 1x6 0 }
      - { series: 'deploysync_state{job="j", instance="b", state="degraded"}', values: 0x7 }
      - { series: 'deploysync_state{job="j", instance="b", state="syncing"}', values: 1x7 }
    promql_expr_test:
      - { eval_time: 4m, expr: *firing, exp_samples: [] }
      - eval_time: 6m
        expr: *firing
        exp_samples:
          - {
              labels: '{alertname="DeploysyncNodeDegraded", job="j", instance="a", state="degraded"}',
              value: 1,
            }
      - { eval_time: 7m, expr: *firing, exp_samples: [] }

  - name: a node alerts once it is a quarter of an hour behind
    interval: 1m
    input_series:
      - { series: 'deploysync_sync_lag_seconds{job="j", instance="a"}', values: 0+60x16 0 }
      - { series: 'deploysync_sync_lag_seconds{job="j", instance="b"}', values: 30x17 }
    promql_expr_test:
      - { eval_time: 14m, expr: *firing, exp_samples: [] }
      - eval_time: 16m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncNodeBehind", job="j", instance="a"}', value: 1 }
      - { eval_time: 17m, expr: *firing, exp_samples: [] }

  - name: a rollback alerts for a while; healthy rollouts and a restart do not
    interval: 1m
    input_series:
      - {
          series: 'deploysync_rollouts_total{job="j", instance="a", outcome="rolled-back"}',
          values: 3 3 0 0 1x20,
        }
      - { series: 'deploysync_rollouts_total{job="j", instance="a", outcome="healthy"}', values: 0+1x24 }
    promql_expr_test:
      - { eval_time: 3m, expr: *firing, exp_samples: [] }
      - eval_time: 5m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncRolledBack", job="j"}', value: 1 }
      - { eval_time: 22m, expr: *firing, exp_samples: [] }

  - name: two elections are quiet, and one a minute is not
    interval: 1m
    input_series:
      - { series: 'deploysync_elections_total{job="j", instance="a"}', values: 1 2 3x15 4+1x10 }
    promql_expr_test:
      - { eval_time: 10m, expr: *firing, exp_samples: [] }
      - eval_time: 27m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncMasterFlapping", job="j"}', value: 1 }

  - name: a store that stays down alerts
    interval: 1m
    input_series:
      - { series: 'deploysync_store_available{job="j", instance="a", store="db"}', values: 1 0x6 1 }
      - { series: 'deploysync_store_available{job="j", instance="a", store="disk"}', values: 1x8 }
    promql_expr_test:
      - { eval_time: 4m, expr: *firing, exp_samples: [] }
      - eval_time: 7m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncStoreUnavailable", job="j", store="db"}', value: 1 }
      - { eval_time: 8m, expr: *firing, exp_samples: [] }

  - name: a site that falls behind alerts, unless it is offline
    interval: 1m
    input_series:
      - { series: 'deploysync_site_lag_seconds{job="j", instance="a", remote="nyc"}', values: 0+60x16 }
      - {
          series: 'deploysync_site_state{job="j", instance="a", remote="nyc", state="offline"}',
          values: 0x16,
        }
      - { series: 'deploysync_site_lag_seconds{job="j", instance="a", remote="sfo"}', values: 0+60x16 }
      - {
          series: 'deploysync_site_state{job="j", instance="a", remote="sfo", state="offline"}',
          values: 1x16,
        }
    promql_expr_test:
      - { eval_time: 14m, expr: *firing, exp_samples: [] }
      - eval_time: 16m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncSiteBehind", job="j", remote="nyc"}', value: 1 }

  - name: a conflict alerts if nobody resolves it
    interval: 1m
    input_series:
      - { series: 'deploysync_open_conflicts{job="j", instance="a"}', values: 0 2x32 0 }
    promql_expr_test:
      - { eval_time: 29m, expr: *firing, exp_samples: [] }
      - eval_time: 32m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncOpenConflicts", job="j"}', value: 1 }
      - { eval_time: 34m, expr: *firing, exp_samples: [] }

  - name: a conflict that took files off the servers alerts until it is acknowledged
    interval: 1m
    input_series:
      - { series: 'deploysync_conflict_losses{job="j", instance="a"}', values: 0 1x7 0 }
    promql_expr_test:
      - { eval_time: 4m, expr: *firing, exp_samples: [] }
      - eval_time: 7m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncConflictLoss", job="j"}', value: 1 }
      - { eval_time: 9m, expr: *firing, exp_samples: [] }

  - name: a server that stays unhealthy alerts, unless it is in maintenance
    interval: 1m
    input_series:
      - { series: 'deploysync_server_health{job="j", instance="a", health="unhealthy"}', values: 1 0 1x4 0 }
      - { series: 'deploysync_server_health{job="j", instance="b", health="unhealthy"}', values: 1x7 }
      - { series: 'deploysync_in_maintenance{job="j", instance="a"}', values: 0x7 }
      - { series: 'deploysync_in_maintenance{job="j", instance="b"}', values: 1x7 }
      - { series: 'deploysync_server_health{job="j", instance="c", health="unchecked"}', values: 1x7 }
    promql_expr_test:
      - { eval_time: 3m, expr: *firing, exp_samples: [] }
      - eval_time: 5m
        expr: *firing
        exp_samples:
          - {
              labels: '{alertname="DeploysyncServerUnhealthy", job="j", instance="a", health="unhealthy"}',
              value: 1,
            }
      - { eval_time: 7m, expr: *firing, exp_samples: [] }

  - name: a paused rollback is one alert for the cluster
    interval: 1m
    input_series:
      - { series: 'deploysync_rollback_paused{job="j", instance="a"}', values: 0 1 1 1 0 }
      - { series: 'deploysync_rollback_paused{job="j", instance="b"}', values: 0 1 1 1 0 }
    promql_expr_test:
      - { eval_time: 1m, expr: *firing, exp_samples: [] }
      - eval_time: 3m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncRollbackPaused", job="j"}', value: 1 }
      - { eval_time: 4m, expr: *firing, exp_samples: [] }

  - name: a waiting canary puts no node behind, nor does its promotion, but it alerts after hours
    interval: 1m
    input_series:
      - {
          series: 'deploysync_open_rollouts{job="j", instance="a", state="awaiting-promote"}',
          values: 1x250 0x20,
        }
      - { series: 'deploysync_open_rollouts{job="j", instance="a", state="running"}', values: 0x250 1x20 }
      - { series: 'deploysync_sync_lag_seconds{job="j", instance="b"}', values: 0+60x271 }
    promql_expr_test:
      - { eval_time: 3h, expr: *firing, exp_samples: [] }
      - eval_time: 245m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncCanaryWaiting", job="j"}', value: 1 }
      - { eval_time: 260m, expr: *firing, exp_samples: [] }
      - eval_time: 270m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncNodeBehind", job="j", instance="b"}', value: 1 }

  - name: a change that no node can check alerts
    interval: 1m
    input_series:
      - { series: 'deploysync_open_rollouts{job="j", instance="a", state="awaiting-checker"}', values: 1x20 }
      - { series: 'deploysync_sync_lag_seconds{job="j", instance="b"}', values: 0+60x20 }
    promql_expr_test:
      - { eval_time: 14m, expr: *firing, exp_samples: [] }
      - eval_time: 20m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncNoChecker", job="j"}', value: 1 }

  - name: a freeze alerts after a day, unless it has an end
    interval: 1m
    input_series:
      - { series: 'deploysync_frozen{job="j", instance="a"}', values: 1x1450 0 }
      - { series: 'deploysync_freeze_end_time_seconds{job="j", instance="a"}', values: 0x1451 }
      - { series: 'deploysync_frozen{job="k", instance="z"}', values: 1x1451 }
      - { series: 'deploysync_freeze_end_time_seconds{job="k", instance="z"}', values: 200000x1451 }
    promql_expr_test:
      - { eval_time: 23h, expr: *firing, exp_samples: [] }
      - eval_time: 1445m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncLongFreeze", job="j"}', value: 1 }
      - { eval_time: 1451m, expr: *firing, exp_samples: [] }

  - name: a node that is stopped for maintenance is quiet for a day, and hides no other
    interval: 1m
    input_series:
      - { series: 'deploysync_members{job="j", instance="a", state="unreachable"}', values: 1x10 2x10 1x1430 }
      - {
          series: 'deploysync_member_in_maintenance{job="j", instance="a", member="b", state="unreachable"}',
          values: 1x1452,
        }
    promql_expr_test:
      - { eval_time: 10m, expr: *firing, exp_samples: [] }
      - eval_time: 20m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncMemberUnreachable", job="j"}', value: 1 }
      - { eval_time: 23h, expr: *firing, exp_samples: [] }
      - eval_time: 1445m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncLongMaintenance", job="j", member="b"}', value: 1 }

  - name: nothing that befalls a node in maintenance alerts, and it has time to catch up
    interval: 1m
    input_series:
      - { series: 'deploysync_in_maintenance{job="j", instance="b"}', values: 1x30 0x5 }
      - { series: 'deploysync_has_master{job="j", instance="b"}', values: 0x30 1x5 }
      - { series: 'deploysync_state{job="j", instance="b", state="degraded"}', values: 1x30 0x5 }
      - { series: 'deploysync_sync_lag_seconds{job="j", instance="b"}', values: 0+60x36 }
      - { series: 'deploysync_elections_total{job="j", instance="b"}', values: 0+1x30 30x5 }
      - { series: 'deploysync_members{job="j", instance="b", state="unreachable"}', values: 2x30 0x5 }
    promql_expr_test:
      - { eval_time: 30m, expr: *firing, exp_samples: [] }
      - { eval_time: 36m, expr: *firing, exp_samples: [] }

  - name: a master in maintenance counts as a second one only if it leads other nodes
    interval: 1m
    input_series:
      - { series: 'deploysync_is_master{job="j", instance="a"}', values: 1x5 }
      - { series: 'deploysync_is_master{job="j", instance="b"}', values: 1x5 }
      - { series: 'deploysync_in_maintenance{job="j", instance="b"}', values: 1x5 }
      - { series: 'deploysync_members{job="j", instance="b", state="syncing"}', values: 1x5 }
      - { series: 'deploysync_is_master{job="k", instance="y"}', values: 1x5 }
      - { series: 'deploysync_is_master{job="k", instance="z"}', values: 1x5 }
      - { series: 'deploysync_in_maintenance{job="k", instance="z"}', values: 1x5 }
      - { series: 'deploysync_members{job="k", instance="z", state="syncing"}', values: 1x5 }
      - { series: 'deploysync_members{job="k", instance="z", state="in-sync"}', values: 1x5 }
    promql_expr_test:
      - eval_time: 5m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="DeploysyncSeveralMasters", job="k"}', value: 1 }
