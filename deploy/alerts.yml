# Prometheus rules for a scrape job named "cosigner". See docs/monitoring.md.
groups:
  - name: cosigner
    rules:
      - alert: CosignerDown
        expr: up{job="cosigner"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The witness does not answer. After exit code 2 it is not restarted, so read its log.
      - alert: CosignerForkProven
        expr: cosigner_forks > 0
        labels: { severity: critical }
        annotations:
          summary: A log has signed two trees of one size. Run "cosigner evidence".
      - alert: CosignerCannotSign
        expr: sum by (instance) (rate(cosigner_requests_total{status=~"5.."}[5m])) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: Requests fail on our side. See /readyz and the log.
      - alert: CosignerStateUnreadable
        expr: cosigner_state_readable == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The state cannot be read.
      - alert: CosignerLedgerUnreadable
        expr: cosigner_ledger_readable == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The ledger cannot be read, so nothing is signed.
      - alert: CosignerMemoryInDoubt
        expr: cosigner_alarms_total > 0 and on (instance) cosigner_logs{status="held"} > 0
        labels: { severity: critical }
        annotations:
          summary: The state and the ledger disagreed, or a cosignature was forgotten. Run "cosigner doctor".
      - alert: CosignerRepaired
        expr: time() - cosigner_last_repair_timestamp_seconds < 3600
        labels: { severity: warning }
        annotations:
          summary: The state or the ledger went back and was repaired. Find out why, because it must not happen to both.
      - alert: CosignerLedgerExposed
        expr: cosigner_ledger_shares_storage == 1 or cosigner_ledger_info{place="none"} == 1
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: There is no ledger, or it is on the state's volume or server. Run "cosigner state ledger PLACE".
      - alert: CosignerLogsHeld
        expr: cosigner_logs{status="held"} > 0
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: Logs are held, or the state is halted. Run "cosigner doctor".
      - alert: CosignerLogSilent
        expr: time() - cosigner_log_last_success_timestamp_seconds > 86400
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.origin }} has had no cosignature for a day.'
      - alert: CosignerAllSilent
        expr: time() - max by (instance) (cosigner_log_last_success_timestamp_seconds) > 3600
        labels: { severity: warning }
        annotations:
          summary: No log has had a cosignature for an hour. Check the proxy or the bastion.
      - alert: CosignerBusy
        expr: sum by (instance) (rate(cosigner_requests_total{route="add-checkpoint",status="429"}[5m])) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: A log is over its budget, or the signer has too much to do.
      - alert: CosignerSignerSlow
        expr: histogram_quantile(0.9, rate(cosigner_sign_seconds_bucket[10m])) > 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: One in ten {{ $labels.algorithm }} signatures takes over a second.
      - alert: CosignerListStale
        expr: cosigner_list_age_seconds > 86400
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.list }} has not been read for a day.'
      - alert: CosignerBastionDown
        expr: cosigner_bastion_connected == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The bastion {{ $labels.address }} is not connected.
      - alert: CosignerMirrorStorageDown
        expr: cosigner_mirror_storage_writable == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The mirror cannot write to its storage, so uploads fail. See /readyz.
      - alert: CosignerMirrorIncomplete
        expr: cosigner_mirror_incomplete_logs > 0
        labels: { severity: critical }
        annotations:
          summary: The storage lacks entries that were signed. Run "cosigner doctor".
      - alert: CosignerMirrorBehind
        expr: cosigner_mirror_unsigned_entries > 0 and on (instance, origin) changes(cosigner_log_size[10m]) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A log has sent a checkpoint, but its entries have not all arrived.
