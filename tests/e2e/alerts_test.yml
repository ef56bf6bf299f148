# For `promtool test rules`: each alert fires for the instance that is named after it, and none for
# the instance "fine", whose values lie just on the safe side.
rule_files: [../../deploy/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="pangolin",instance="fine"}', values: 1x20}
      - {series: 'up{job="other",instance="fine"}', values: 0x20}
      - {series: 'up{job="pangolin",instance="down"}', values: 0x20}
      - {series: 'pangolin_health{instance="fine"}', values: 0x17 1 1 1}
      - {series: 'pangolin_health{instance="degraded"}', values: 1x20}
      - {series: 'pangolin_health{instance="loss"}', values: 2x20}
      - {series: 'pangolin_health{instance="read-only"}', values: 3x20}
      - {series: 'pangolin_health{instance="full"}', values: 0x20}
      - {series: 'pangolin_lost_objects{instance="fine"}', values: 0x20}
      - {series: 'pangolin_lost_objects{instance="loss"}', values: 1x20}
      - {series: 'pangolin_lost_objects{instance="read-only"}', values: 1x20}
      - {series: 'pangolin_unreadable_pages{instance="fine"}', values: 0x20}
      - {series: 'pangolin_unreadable_pages{instance="unreadable"}', values: 1x20}
      - {series: 'pangolin_write_wait_seconds{instance="fine"}', values: 10x20}
      - {series: 'pangolin_write_wait_seconds{instance="stalled"}', values: 11x20}
      - {series: 'pangolin_faults_total{instance="fine",kind="media"}', values: 7x20}
      - {series: 'pangolin_faults_total{instance="faults",kind="media"}', values: 0x9 1x10}
      - {series: 'pangolin_pool_bytes{instance="fine"}', values: 100x20}
      - {series: 'pangolin_space_bytes{instance="fine",use="free"}', values: 15x20}
      - {series: 'pangolin_space_bytes{instance="fine",use="parity"}', values: 1x20}
      - {series: 'pangolin_pool_bytes{instance="low"}', values: 100x20}
      - {series: 'pangolin_space_bytes{instance="low",use="free"}', values: 14x20}
      - {series: 'pangolin_largest_value_bytes{instance="fine"}', values: 65536x20}
      - {series: 'pangolin_largest_value_bytes{instance="full"}', values: 0x20}
      - {series: 'pangolin_largest_value_bytes{instance="read-only"}', values: 0x20}
      - {series: 'pangolin_scrub_interval_seconds{instance="fine"}', values: 86400x20}
      - {series: 'pangolin_scrub_age_seconds{instance="fine"}', values: 176400x20}
      - {series: 'pangolin_scrub_interval_seconds{instance="fine-unpaced"}', values: 0x20}
      - {series: 'pangolin_scrub_age_seconds{instance="fine-unpaced"}', values: 604800x20}
      - {series: 'pangolin_scrub_interval_seconds{instance="overdue"}', values: 86400x20}
      - {series: 'pangolin_scrub_age_seconds{instance="overdue"}', values: 176401x20}
      - {series: 'pangolin_scrub_interval_seconds{instance="unpaced"}', values: 0x20}
      - {series: 'pangolin_scrub_age_seconds{instance="unpaced"}', values: 604801x20}
      - {series: 'pangolin_refusals_total{instance="fine",reason="token"}', values: 0x17 9 9 9}
      - {series: 'pangolin_refusals_total{instance="denied",reason="token"}', values: 0+1x20}
      - {series: 'pangolin_refusals_total{instance="busy",reason="streams"}', values: 0+1x20}
      - {series: 'pangolin_reload_failed{instance="fine"}', values: 0x20}
      - {series: 'pangolin_reload_failed{instance="reload"}', values: 1x20}
      - {series: 'pangolin_certificate_expiry_timestamp_seconds{instance="fine"}', values: 1300000x20}
      - {series: 'pangolin_certificate_expiry_timestamp_seconds{instance="old"}', values: 1200000x20}
      - {series: 'pangolin_info{instance="fine",durability="msync"}', values: 1x20}
      - {series: 'pangolin_info{instance="emulated",durability="emulated_pmem"}', values: 1x20}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="PangolinDown",instance="down"}'}
          - {value: 1, labels: '{alertname="PangolinDataLoss",instance="loss"}'}
          - {value: 1, labels: '{alertname="PangolinDataLoss",instance="read-only"}'}
          - {value: 1, labels: '{alertname="PangolinDataLoss",instance="unreadable"}'}
          - {value: 1, labels: '{alertname="PangolinReadOnly",instance="read-only"}'}
          - {value: 1, labels: '{alertname="PangolinWritesStalled",instance="stalled"}'}
          - {value: 1, labels: '{alertname="PangolinDegraded",instance="degraded"}'}
          - {value: 1, labels: '{alertname="PangolinFaults",instance="faults"}'}
          - {value: 1, labels: '{alertname="PangolinSpaceLow",instance="low"}'}
          - {value: 1, labels: '{alertname="PangolinFull",instance="full"}'}
          - {value: 1, labels: '{alertname="PangolinScrubOverdue",instance="overdue"}'}
          - {value: 1, labels: '{alertname="PangolinScrubOverdue",instance="unpaced"}'}
          - {value: 1, labels: '{alertname="PangolinOverloaded",instance="busy"}'}
          - {value: 1, labels: '{alertname="PangolinAccessDenied",instance="denied"}'}
          - {value: 1, labels: '{alertname="PangolinReloadFailed",instance="reload"}'}
          - {value: 1, labels: '{alertname="PangolinCertificateExpires",instance="old"}'}
          - {value: 1, labels: '{alertname="PangolinDurabilityEmulated",instance="emulated"}'}

  # A failover is no alarm, and nor is one primary in each of two clusters.
  - interval: 1m
    input_series:
      - {series: 'pangolin_cluster_takes_writes{cluster="fine",instance="fine"}', values: 0x19 1}
      - {series: 'pangolin_cluster_takes_writes{cluster="fine",instance="fine-replica"}', values: 1x18 0 0}
      - {series: 'pangolin_cluster_takes_writes{cluster="none",instance="one"}', values: 0x20}
      - {series: 'pangolin_cluster_takes_writes{cluster="none",instance="other"}', values: 0x20}
      - {series: 'pangolin_cluster_primary{cluster="fine",instance="fine"}', values: 1x20}
      - {series: 'pangolin_cluster_primary{cluster="fine",instance="fine-replica"}', values: 0x19 1}
      - {series: 'pangolin_cluster_primary{cluster="two",instance="one"}', values: 1x20}
      - {series: 'pangolin_cluster_primary{cluster="two",instance="other"}', values: 1x20}
      - {series: 'pangolin_cluster_primary{cluster="five",instance="shrunk"}', values: 1x20}
      - {series: 'pangolin_cluster_primary{cluster="five",instance="fine-replica"}', values: 0x20}
      - {series: 'pangolin_cluster_primary{cluster="pair",instance="pair"}', values: 1x20}
      - {series: 'pangolin_cluster_nodes{cluster="fine",instance="fine"}', values: 3x20}
      - {series: 'pangolin_cluster_nodes_in_sync{cluster="fine",instance="fine"}', values: 3x16 2x3}
      - {series: 'pangolin_cluster_nodes{cluster="five",instance="shrunk"}', values: 5x20}
      - {series: 'pangolin_cluster_nodes_in_sync{cluster="five",instance="shrunk"}', values: 4x20}
      - {series: 'pangolin_cluster_nodes{cluster="five",instance="fine-replica"}', values: 5x20}
      - {series: 'pangolin_cluster_nodes_in_sync{cluster="five",instance="fine-replica"}', values: 4x20}
      - {series: 'pangolin_cluster_nodes{cluster="pair",instance="pair"}', values: 2x20}
      - {series: 'pangolin_cluster_nodes_in_sync{cluster="pair",instance="pair"}', values: 2x20}
      - {series: 'pangolin_cluster_in_sync{instance="fine"}', values: 1x6 0x13}
      - {series: 'pangolin_cluster_in_sync{instance="out"}', values: 0x20}
      - {series: 'pangolin_history_bytes{instance="fine"}', values: 100x20}
      - {series: 'pangolin_cluster_lag_bytes{instance="fine",node="b"}', values: 50x20}
      - {series: 'pangolin_history_bytes{instance="lag"}', values: 100x20}
      - {series: 'pangolin_cluster_lag_bytes{instance="lag",node="b"}', values: 0x20}
      - {series: 'pangolin_cluster_lag_bytes{instance="lag",node="c"}', values: 51x20}
      - {series: 'pangolin_cluster_etcd_up{instance="fine"}', values: 1x19 0}
      - {series: 'pangolin_cluster_etcd_up{instance="no-etcd"}', values: 0x20}
    promql_expr_test:
      - expr: count by (alertname, cluster, instance, node) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="PangolinNoPrimary",cluster="none"}'}
          - {value: 1, labels: '{alertname="PangolinTwoPrimaries",cluster="two"}'}
          - {value: 1, labels: '{alertname="PangolinSetShrunk",cluster="five",instance="shrunk"}'}
          - {value: 1, labels: '{alertname="PangolinSetShrunk",cluster="pair",instance="pair"}'}
          - {value: 1, labels: '{alertname="PangolinNodeOutOfSync",instance="out"}'}
          - {value: 1, labels: '{alertname="PangolinReplicaLags",instance="lag",node="c"}'}
          - {value: 1, labels: '{alertname="PangolinEtcdUnusable",instance="no-etcd"}'}
