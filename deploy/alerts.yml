# Example Prometheus rules. Every replica reports the fleet's backlog, so gauges take max, not sum.
groups:
  - name: singapay-reconciler
    rules:
      - alert: ReconcilerDown
        expr: absent(reconciler_database_up == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No replica is running with a database that takes writes.

      # Over a span, for a replica that is restarted reads 0 until it has stalled again.
      - alert: ReconcilerStalled
        expr: max(max_over_time(reconciler_stalled[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Work is due and none is being stored. The log's `stalled` line says which.

      - alert: ReconcilerPaused
        expr: max by (cause) (reconciler_paused) > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "Requests to Singapay are paused ({{ $labels.cause }}). `status` prints the fix."

      - alert: ReconcilerNeedsReview
        expr: max by (kind) (reconciler_flagged) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} {{ $labels.kind }} transactions need a person. See `list --review`."

      - alert: ReconcilerMappingContradicted
        expr: max(reconciler_mappings_contradicted) > 0
        labels: {severity: warning}
        annotations:
          summary: Singapay does not confirm a source's paid rows, so its expiries are held. Run `check`.

      - alert: ReconcilerBehind
        expr: max(reconciler_behind_seconds) > 900
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Checks are over 15 minutes late. `check` tells whether rate_limit is too low.

      - alert: ReconcilerCallbackFailing
        expr: >-
          sum(rate(reconciler_callbacks_total{outcome="failed"}[1h])) > 0
          unless sum(rate(reconciler_callbacks_total{outcome="delivered"}[1h])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The app has accepted no callback for an hour.

      - alert: ReconcilerAuditFindings
        expr: max(reconciler_audit_findings_open) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} findings of the audit are open. See `audit --open`."

      # For audit.daily_at, or a timer that runs `audit` each day.
      - alert: ReconcilerAuditOverdue
        expr: max(reconciler_audit_age_seconds) > 30 * 3600
        labels: {severity: warning}
        annotations:
          summary: No day has been audited whole for 30 hours. Run `audit` to see why.
