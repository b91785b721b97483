# Prometheus alert rules for xcwado. List this file under rule_files, and scrape each node's admin
# listener as the job "xcwado". docs/guides/troubleshooting.md has the causes and cures.
groups:
  - name: xcwado
    rules:
      - alert: XcwadoDown
        expr: up{job="xcwado"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer"}

      - alert: XcwadoNotReady
        expr: xcwado_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} refuses retrievals; /readyz says why"}

      - alert: XcwadoAuditDelayed
        expr: xcwado_audit_backlog_age_seconds > 300
        labels: {severity: warning}
        annotations: {summary: "Audit records have waited over 5 minutes for {{ $labels.repository }}"}

      - alert: XcwadoSpoolFilling
        expr: xcwado_audit_spool_bytes / xcwado_audit_spool_limit_bytes > 0.5
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The audit spool is half full; when it is full, retrievals are refused"}

      - alert: XcwadoCertificateExpiring
        expr: xcwado_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations: {summary: "The {{ $labels.use }} certificate {{ $labels.subject }} expires within 30 days"}

      - alert: XcwadoOwnCertificateExpiring
        expr: xcwado_certificate_expiry_timestamp_seconds{use="own"} - time() < 7 * 86400
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.subject }} expires within 7 days; partners will refuse this node"}

      - alert: XcwadoCrlGoingStale
        expr: xcwado_crl_next_update_timestamp_seconds - time() < 86400
        labels: {severity: critical}
        annotations: {summary: "The CRL of {{ $labels.issuer }} is stale within a day; its peers will be refused"}

      - alert: XcwadoClockAdrift
        expr: xcwado_clock_synchronised == 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The clock of {{ $labels.instance }} is not synchronised; audit times may be wrong"}

      - alert: XcwadoRouteFailing
        expr: |
          sum by (instance, route) (rate(xcwado_requests_total{status=~"5.."}[10m]))
            / sum by (instance, route) (rate(xcwado_requests_total[10m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Over a tenth of the requests for {{ $labels.route }} fail; run xcwado probe"}

      - alert: XcwadoTransfersBreaking
        expr: |
          sum by (instance, route) (rate(xcwado_requests_total{outcome="broken"}[10m]))
            / sum by (instance, route) (rate(xcwado_requests_total[10m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Over a tenth of the transfers from {{ $labels.route }} break"}

      - alert: XcwadoTransfersQueueing
        expr: xcwado_transfers_queued > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Requests keep waiting for {{ $labels.route }}"}

      - alert: XcwadoAsyncReplyLost
        expr: increase(xcwado_async_replies_total{outcome="lost"}[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "A request that {{ $labels.instance }} accepted got neither a reply nor a fault; its log says why"}

      - alert: XcwadoDiskStalled
        expr: xcwado_disk_stalled_seconds > 30
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.path }} on {{ $labels.instance }} does not answer; check its mount"}

      - alert: XcwadoHandshakesFailing
        expr: increase(xcwado_tls_failures_total[10m]) > 20
        labels: {severity: warning}
        annotations: {summary: "TLS handshakes fail on {{ $labels.instance }}; its log names the peer and the cause"}

      - alert: XcwadoWorkerDied
        expr: increase(xcwado_worker_restarts_total[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "A worker on {{ $labels.instance }} died and was replaced"}

      - alert: XcwadoReloadRefused
        expr: xcwado_reload_failed == 1
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} runs on its old settings; its log says why"}
