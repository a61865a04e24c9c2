rule_files: [../../../packaging/alerts.yml]
tests:
  # Instance x is well at first. From the second minute, everything goes wrong.
  - interval: 1m
    input_series:
      - { series: 'ringlb_pool_info{instance="x",pool="web",fingerprint="1"}', values: 1x20 }
      - { series: 'ringlb_pool_info{instance="y",pool="web",fingerprint="2"}', values: _ _ 1x18 }
      - { series: 'ringlb_upstream_up{instance="x",pool="web",upstream="a"}', values: 1 1 0x18 }
      - { series: 'ringlb_upstream_drained{instance="x",pool="web",upstream="a"}', values: 0x20 }
      - { series: 'ringlb_upstream_weight{instance="x",pool="web",upstream="a"}', values: 1x20 }
      - { series: 'ringlb_upstream_up{instance="x",pool="web",upstream="drained"}', values: 0x20 }
      - { series: 'ringlb_upstream_drained{instance="x",pool="web",upstream="drained"}', values: 1x20 }
      - { series: 'ringlb_upstream_weight{instance="x",pool="web",upstream="drained"}', values: 1x20 }
      - { series: 'ringlb_upstream_up{instance="x",pool="web",upstream="standby"}', values: 0x20 }
      - { series: 'ringlb_upstream_standby{instance="x",pool="web",upstream="standby"}', values: 1x20 }
      - { series: 'ringlb_upstream_drained{instance="x",pool="web",upstream="standby"}', values: 0x20 }
      - { series: 'ringlb_upstream_weight{instance="x",pool="web",upstream="standby"}', values: 1x20 }
      - { series: 'ringlb_pool_primaries{instance="x",pool="web"}', values: 1 1 2x18 }
      - { series: 'ringlb_listener_refusals_total{instance="x",reason="denied"}', values: 0+5x20 }
      - { series: 'ringlb_listener_refusals_total{instance="x",reason="no-upstream"}', values: 0 0+5x19 }
      - { series: 'ringlb_config_rejected{instance="x"}', values: 0 0 1x18 }
      - { series: 'ringlb_panics_total{instance="x"}', values: 0 0 1x18 }
      - { series: 'ringlb_dropped_log_lines_total{instance="x"}', values: 0 0 9x18 }
      - { series: 'ringlb_build_info{instance="z"}', values: 1 1 stale }
      - { series: 'up{instance="z"}', values: 1 1 0x18 }
      - { series: 'up{instance="not-ringlb"}', values: 0x20 }
    promql_expr_test:
      - expr: ALERTS
        eval_time: 1m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing",instance!="y"})
        eval_time: 14m
        exp_samples:
          - { labels: '{alertname="RinglbUnreachable"}', value: 1 }
          - { labels: '{alertname="RinglbPoolDown"}', value: 1 }
          - { labels: '{alertname="RinglbUpstreamDown"}', value: 1 }
          - { labels: '{alertname="RinglbSeveralPrimaries"}', value: 1 }
          - { labels: '{alertname="RinglbClientsNotServed"}', value: 1 }
          - { labels: '{alertname="RinglbConfigRejected"}', value: 1 }
          - { labels: '{alertname="RinglbPlacementDiffers"}', value: 1 }
          - { labels: '{alertname="RinglbPanicked"}', value: 1 }
          - { labels: '{alertname="RinglbLogDropped"}', value: 1 }
