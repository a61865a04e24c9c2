# Prometheus alert rules. Name this file under `rule_files`.
groups:
  - name: ringlb
    rules:
      - alert: RinglbUnreachable
        # Finds instances by what they last exported, so that the job's name does not matter.
        expr: up == 0 and on (job, instance) last_over_time(ringlb_build_info[1d])
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: RinglbPoolDown
        expr: |
          group by (job, instance, pool) (ringlb_pool_info)
          unless on (job, instance, pool)
          (ringlb_upstream_up == 1 and ringlb_upstream_drained == 0 and ringlb_upstream_weight > 0)
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "No upstream of {{ $labels.pool }} is up and in service"

      - alert: RinglbUpstreamDown
        # One that is drained or at weight 0 is down for maintenance.
        expr: |
          ringlb_upstream_up == 0 and ringlb_upstream_drained == 0 and ringlb_upstream_weight > 0
          unless ringlb_upstream_standby == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.upstream }} in {{ $labels.pool }} is down"

      - alert: RinglbSeveralPrimaries
        expr: ringlb_pool_primaries > 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "Several upstreams of {{ $labels.pool }} answer as the primary"

      - alert: RinglbClientsNotServed
        expr: rate(ringlb_listener_refusals_total{reason=~"no-upstream|queue-timeout|connect-failed"}[2m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Clients of {{ $labels.listener }} reach no upstream: {{ $labels.reason }}"

      - alert: RinglbConfigRejected
        expr: ringlb_config_rejected == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} rejects its config file, and would not start with it"

      - alert: RinglbPlacementDiffers
        expr: count by (job, pool) (group by (job, pool, fingerprint) (ringlb_pool_info)) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Instances place the clients of {{ $labels.pool }} differently"

      - alert: RinglbPanicked
        expr: increase(ringlb_panics_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A connection on {{ $labels.instance }} ended in a panic"

      - alert: RinglbLogDropped
        expr: increase(ringlb_dropped_log_lines_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} logs faster than its log is read"
