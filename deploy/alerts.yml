# Prometheus alert rules for pangolind. They expect its scrape job to be named "pangolin".
groups:
  - name: pangolin
    rules:
      - alert: PangolinDown
        expr: up{job="pangolin"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: "Run: journalctl -u pangolind"

      - alert: PangolinDataLoss
        # The health gauge shows only the worst state, and read-only is worse.
        expr: pangolin_health == 2 or pangolin_lost_objects > 0 or pangolin_unreadable_pages > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has data that is beyond repair, or unreadable"
          description: "The rest is served. Run: pangolinctl status"

      - alert: PangolinReadOnly
        expr: pangolin_health == 3
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} can no longer make writes durable"
          description: "Run: pangolinctl status"

      - alert: PangolinWritesStalled
        expr: pangolin_write_wait_seconds > 10
        labels: {severity: critical}
        annotations:
          summary: "A write to {{ $labels.instance }} has waited for {{ $value | humanizeDuration }}"
          description: "The disk is stuck or overloaded, or its file system is frozen. Run: journalctl -k"

      - alert: PangolinDegraded
        expr: pangolin_health == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not restore some redundancy"
          description: "No data is lost yet. Take a backup, and run: pangolinctl status"

      - alert: PangolinFaults
        expr: sum without (kind) (increase(pangolin_faults_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has found damage in the last hour"
          description: "Faults that recur point to failing hardware. Run: pangolinctl events"

      - alert: PangolinSpaceLow
        expr: pangolin_space_bytes{use="free"} / ignoring (use) pangolin_pool_bytes < 0.15
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanizePercentage }} of its pool free"
          description: "Run: pangolinctl grow SIZE"

      - alert: PangolinFull
        expr: pangolin_largest_value_bytes < 65536 and pangolin_health != 3
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no room for a value of 64 KiB"
          description: "Delete keys, or run: pangolinctl grow SIZE"

      - alert: PangolinScrubOverdue
        # Twice the interval and an hour's grace; a week if background scrubbing is off.
        expr: >
          pangolin_scrub_age_seconds > 2 * (pangolin_scrub_interval_seconds > 0) + 3600
          or (pangolin_scrub_age_seconds > 7 * 86400 and pangolin_scrub_interval_seconds == 0)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not finished a scrub for {{ $value | humanizeDuration }}"
          description: "A second fault in a column loses data. Run: pangolinctl scrub"

      - alert: PangolinOverloaded
        expr: rate(pangolin_refusals_total{reason!~"token|role"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps turning clients away: {{ $labels.reason }}"
          description: "The log names the limit. Raise it, or have the clients send less."

      - alert: PangolinAccessDenied
        expr: rate(pangolin_refusals_total{reason=~"token|role"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing calls for their {{ $labels.reason }}"
          description: "A client has the wrong token, or somebody is guessing."

      - alert: PangolinReloadFailed
        expr: pangolin_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} still uses its old tokens and certificates"
          description: "The next start would fail. Run pangolind with --check-config."

      - alert: PangolinCertificateExpires
        expr: pangolin_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "A certificate of {{ $labels.instance }} has less than two weeks left"
          description: "pangolind --check-config names the file. Replace it, and run: systemctl reload pangolind"

      - alert: PangolinDurabilityEmulated
        expr: pangolin_info{durability="emulated_pmem"} == 1
        labels: {severity: warning}
        annotations:
          summary: "Writes to {{ $labels.instance }} would not survive a power cut"
          description: "Take PMEM_IS_PMEM_FORCE and PMEM_NO_FLUSH out of its environment."

  # With several clusters in the job, give the targets of each a label "cluster".
  - name: pangolin-cluster
    rules:
      - alert: PangolinNoPrimary
        expr: max by (job, cluster) (pangolin_cluster_takes_writes) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No node of a cluster takes writes"
          description: "Run: pangolinctl cluster status"

      - alert: PangolinTwoPrimaries
        expr: sum by (job, cluster) (pangolin_cluster_primary) > 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} nodes of a cluster each hold that they are the primary"
          description: "One is cut off, or has other settings. Run on each: pangolinctl cluster status"

      - alert: PangolinSetShrunk
        expr: >
          pangolin_cluster_nodes_in_sync < clamp_min(pangolin_cluster_nodes, 3)
          and pangolin_cluster_primary == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The cluster of {{ $labels.instance }} has only {{ $value }} in sync"
          description: "Writes stop below two. Run: pangolinctl cluster status"

      - alert: PangolinNodeOutOfSync
        # The primary does not count a node that it has refused, or never heard of.
        expr: pangolin_cluster_in_sync == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs, but is not in sync"
          description: "It is still copying, or cannot join. Run on it: pangolinctl cluster status"

      - alert: PangolinReplicaLags
        expr: pangolin_cluster_lag_bytes > ignoring (node) group_left pangolin_history_bytes / 2
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} is {{ $value | humanize1024 }}B behind {{ $labels.instance }}"
          description: "Past the whole history it must copy every key. Run: pangolinctl cluster status"

      - alert: PangolinEtcdUnusable
        expr: pangolin_cluster_etcd_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use etcd"
          description: "Without it no node can take over, join or leave. Run on it: pangolinctl cluster status"
