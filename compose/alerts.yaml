# Example Prometheus rules for one Ballast, all of whose processes are scraped as the job "ballast".
groups:
  - name: ballast-processes
    rules:
      - alert: BallastProcessDown
        expr: up{job="ballast"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Start it, or check the key that Prometheus sends."
      - alert: BallastNotReady
        expr: ballast_ready == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /readyz gives the reason."
      - alert: BallastCutOffFromNATS
        expr: ballast_nats_connected == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.component }} at {{ $labels.instance }} cannot reach NATS."
      - alert: BallastNoWorkerLeads
        expr: absent(ballast_leader{component="worker"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No worker leads, so requests wait.
      - alert: BallastNoHealthStatsLeads
        expr: absent(ballast_leader{component="health-stats"} == 1)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: No health-stats leads, so library clients learn of no new upstream.
      - alert: BallastLeaderFlaps
        expr: sum by (component) (increase(ballast_leader_terms_total[15m])) > 4
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.component }} keeps losing its lease. Look at NATS and its disks."

  - name: ballast-requests
    rules:
      - alert: BallastRequestStuck
        # With the default timeouts, an apply, its revert and a drain end within 150 s.
        # A default health check and rollout add about 120 s. Allow for any longer ones.
        expr: ballast_oldest_pending_request_age_seconds > 300
        labels: {severity: critical}
        annotations:
          summary: "A request has waited for {{ $value | humanizeDuration }}. GET /request lists the queue."
      - alert: BallastRequestsFail
        expr: >-
          sum(increase(ballast_requests_finished_total{state="FAILED"}[15m]))
          > 0.1 * sum(increase(ballast_requests_finished_total[15m])) + 2
        labels: {severity: warning}
        annotations:
          summary: Over a tenth of requests end FAILED. The worker logs each one's message.
      - alert: BallastRequestsSlow
        # A rollout with the default steps takes 90 s. Without rollouts, 60 is a better bound.
        expr: histogram_quantile(0.9, sum by (le) (rate(ballast_request_duration_seconds_bucket{state="SUCCESS"}[15m]))) > 120
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A tenth of successful requests take over two minutes.
      - alert: BallastHealthCheckFailed
        expr: increase(ballast_health_checks_failed_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A deploy's upstreams did not pass their health check, and got no calls. The request's message says why.
      - alert: BallastRolloutFailed
        expr: increase(ballast_rollouts_finished_total{outcome="failed"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A rollout was undone. The request's message gives the reason.
      - alert: BallastRolloutUnjudged
        expr: increase(ballast_rollouts_finished_total{outcome="unjudged"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: New upstreams took over without being compared with the old. Check health-stats, or lengthen the steps.
      - alert: BallastRevertFailed
        expr: increase(ballast_reverts_failed_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: An agent did not undo a change. The request's message names it.
      - alert: BallastCannotStoreRequests
        expr: sum by (cause) (increase(ballast_requests_refused_total{cause=~"queue_full|store_full|store_away|overloaded"}[2m])) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "Ingest answers requests with 504, because of {{ $labels.cause }}."
      - alert: BallastWriteAbandoned
        expr: increase(ballast_writes_abandoned_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} gave up storing a request. Its log names the request, which must be sent again."

  - name: ballast-agents
    rules:
      - alert: BallastGroupUnserved
        expr: ballast_groups_unserved > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A group has no live agent. Start one, or use `ballast retire` if the group is gone for good.
      - alert: BallastAgentLost
        expr: ballast_agents{liveness="lost"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: An agent has fallen silent, and its proxy may route to removed upstreams.
      - alert: BallastAgentNotJoined
        expr: ballast_agent_joined == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} hears no commands, and serves an old state. Its log says why."
      - alert: BallastProxyDown
        expr: ballast_agent_proxy_down == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The proxy of {{ $labels.instance }} does not run. The agent's log says why."
      - alert: BallastAgentLags
        expr: ballast_agent_lag_seconds > 60
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has owed a change for {{ $value | humanizeDuration }}."
      - alert: BallastReloadsFail
        expr: increase(ballast_agent_reloads_total{result="failed"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The proxy of {{ $labels.instance }} failed to reload."
      - alert: BallastAgentCannotSave
        expr: ballast_agent_unsaved == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A restart of {{ $labels.instance }} would bring back an older state. Check its disk."
      - alert: BallastCertificateExpires
        expr: ballast_proxy_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate {{ $labels.certificate }} of {{ $labels.instance }} has under 14 days left. Renew it."
      - alert: BallastCertificateBroken
        expr: ballast_proxy_certificate_problems > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a certificate that is broken or out of date. Its log names it."
      - alert: BallastAccessLogDropsLines
        expr: increase(ballast_proxy_access_log_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The access log of {{ $labels.instance }} is incomplete. Check its disk, or what reads it."

  - name: ballast-balancing
    rules:
      - alert: BallastWeightsStale
        expr: ballast_agent_weights_age_seconds > 15
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets no weights for a service that it calls."
      - alert: BallastReportsDropped
        expr: >-
          sum(rate(ballast_outcome_reports_dropped_total{cause=~"malformed|late|expired"}[5m]))
          > 0.05 * sum(rate(ballast_outcome_reports_pooled_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Many reports of calls are passed over. If they are late, check the clients' connections to NATS.
      - alert: BallastNodesShed
        expr: ballast_nodes_shed > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} sick nodes get almost no traffic. Mend or replace them."
      - alert: BallastServiceFails
        expr: avg_over_time(ballast_services_failing[5m]) > 0.5
        labels: {severity: critical}
        annotations:
          summary: Most calls to a service fail, on all of its nodes. The dashboard shows which.
      - alert: BallastCallsGoUnanswered
        expr: sum(rate(ballast_proxy_calls_total{outcome=~"failed|timeout|no_nodes"}[5m])) > 0.01 * sum(rate(ballast_proxy_calls_total[5m]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of calls find no upstream that answers.
      - alert: BallastCallsAreHeld
        expr: avg_over_time(ballast_services_holding[5m]) > 0.5
        labels: {severity: critical}
        annotations:
          summary: A service is overloaded, and its clients are holding calls back. The dashboard shows which. Add nodes.
      - alert: BallastProxyShedsLoad
        expr: sum(rate(ballast_proxy_calls_total{outcome="overloaded"}[5m])) > 0.01 * sum(rate(ballast_proxy_calls_total[5m]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of calls are refused, since a service's nodes cannot take them all.
