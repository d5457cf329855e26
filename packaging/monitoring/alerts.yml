# Prometheus alert rules for the nodes and mounts that run with --metrics.
groups:
  - name: bizurfs
    rules:
      - alert: BizurfsShardsUnavailable
        expr: bizur_shards_without_majority > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches no majority of some shards"
          description: Calls wait, and then fail. Run bizurfs status.
      - alert: BizurfsNodeUnreachable
        expr: bizur_peers_down > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach another node"
          description: Run bizurfs status, which names the node and the cause.
      - alert: BizurfsDiskFull
        expr: bizur_disk_full == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has a full disk, and counts as failed"
          description: Delete files, enlarge the disk or add a node.
      - alert: BizurfsDiskStalled
        expr: bizur_disk_stalled == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has a disk that does not answer"
          description: Check the disk.
      - alert: BizurfsDataDamaged
        expr: bizur_scrub_lost_blobs + bizur_scrub_differing_buckets > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has damage that it cannot repair"
          description: Run bizurfs fsck. Do not wipe the node.
      - alert: BizurfsShardsDegraded
        expr: bizur_shards_degraded > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} leads shards that lack a copy"
          description: Run bizurfs status.
      - alert: BizurfsDiskFilling
        expr: bizur_space_free_bytes / bizur_space_total_bytes < 0.15
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has under 15% of its disk left"
          description: Delete files, enlarge the disk or add a node.
      - alert: BizurfsDiskSpoilsData
        expr: increase(bizur_scrub_repairs_total[1d]) > 0
        for: 0m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has repaired data that its disk spoilt"
          description: Check the disk.
      - alert: BizurfsScrubOverdue
        expr: bizur_scrub_age_seconds > 7 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not read all its data for a week"
          description: Check --scrub-interval, and the load on the disk.
      - alert: BizurfsNetworkUnsteady
        expr: bizur_peers_unsteady + bizur_peers_lossy > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a peer that pauses or loses packets"
          description: Run bizurfs status, which names it.
      - alert: BizurfsNodeOverloaded
        expr: bizur_overloaded == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} makes clients wait"
          description: Look for the cause with bizurfs top.
      - alert: BizurfsMountErrors
        expr: increase(bizurfs_fuse_request_errors_total[5m]) > 0
        for: 0m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gives programs EIO or ENOSPC"
          description: The log of the mount names the files and the cause.
      - alert: BizurfsMountPathBroken
        expr: bizurfs_client_nodes_down + bizurfs_client_nodes_relayed > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach a node directly"
          description: The log of the mount names the node.
