# config/kubernetes/refresh-copies.js writes each part of this file that is marked as a copy.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: li-token-proxy
spec:
  # copy of ../../prometheus/rules.yaml rules
  groups:
    - name: li-token-proxy
      rules:
        - alert: LiProxyCredentialsRejected
          expr: count by (namespace, account, subsite) (li_proxy_credentials_rejected == 1)
          # A secret that is being rotated may be wrong for as long as the kubelet takes to deliver it.
          for: 2m
          labels: { severity: critical }
          annotations:
            summary: Legal Intelligence rejects the credentials.
            description: "{{ $value }} sidecar(s) cannot log in as account {{ $labels.account }}, subsite {{ $labels.subsite }}."
            runbook: docs/troubleshooting.md#liproxycredentialsrejected

        # The early warning: no request has failed yet.
        - alert: LiProxyRenewalFailing
          expr: |
            count by (namespace, account, subsite) (
              li_proxy_token_consecutive_failures >= 3
              and li_proxy_token_expiry_timestamp_seconds > 0
              unless li_proxy_credentials_rejected == 1
            )
          for: 1m
          labels: { severity: warning }
          annotations:
            summary: The token cannot be renewed. Requests will fail when it expires.
            description: "{{ $value }} sidecar(s) of account {{ $labels.account }}, subsite {{ $labels.subsite }} live on their last token."
            runbook: docs/troubleshooting.md#liproxyrenewalfailing

        # The same verdict as that of /readyz and the status page. Older sidecars need the second half.
        - alert: LiProxyNoToken
          expr: count by (namespace, account, subsite) (li_proxy_token_expiry_timestamp_seconds == 0 or li_proxy_token_refused == 1)
          for: 1m
          labels: { severity: critical }
          annotations:
            summary: There is no valid token, so requests fail.
            description: "{{ $value }} sidecar(s) have no token for account {{ $labels.account }}, subsite {{ $labels.subsite }}."
            runbook: docs/troubleshooting.md#liproxynotoken

        # The same verdict as on the status page.
        - alert: LiProxyApiFailing
          expr: count by (namespace, account) (li_proxy_api_failing == 1)
          for: 2m
          labels: { severity: critical }
          annotations:
            summary: The API of Legal Intelligence fails, blocks the sidecar, or is out of reach.
            description: "{{ $value }} sidecar(s) of account {{ $labels.account }} get no call to the API served."
            runbook: docs/troubleshooting.md#liproxyapifailing

        # Time that a request waits inside the sidecar is no part of this.
        - alert: LiProxyApiSlow
          expr: max by (namespace, account) (li_proxy_api_response_seconds and li_proxy_api_slow == 1)
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: The API of Legal Intelligence is slow.
            description: "The API takes {{ $value | humanizeDuration }} to answer account {{ $labels.account }}."
            runbook: docs/troubleshooting.md#liproxyapislow

        # Apps see no error, so nothing else tells that the API is getting worse.
        - alert: LiProxyRetriesHideTrouble
          expr: |
            sum by (namespace, account) (rate(li_proxy_requests_saved_total[5m]))
              / sum by (namespace, account) (rate(li_proxy_requests_total[5m])) > 0.05
            and sum by (namespace, account) (increase(li_proxy_requests_saved_total[5m])) >= 3
          # Longer than the window, so that one deployment at the vendor does not fire it.
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: More than 5% of requests succeed only because they are sent again.
            description: "{{ $value | humanizePercentage }} of the requests of account {{ $labels.account }} need a retry or a replay."
            runbook: docs/troubleshooting.md#liproxyretrieshidetrouble

        # A 401 that reaches the app is one that a new token did not cure. The floor keeps a quiet app's odd error out.
        - alert: LiProxyHighErrorRate
          expr: |
            sum by (namespace, account) (rate(li_proxy_requests_total{code=~"5..|401"}[5m]))
              / sum by (namespace, account) (rate(li_proxy_requests_total[5m])) > 0.05
            and sum by (namespace, account) (increase(li_proxy_requests_total{code=~"5..|401"}[5m])) >= 3
          for: 5m
          labels: { severity: critical }
          annotations:
            summary: More than 5% of requests fail.
            description: "{{ $value | humanizePercentage }} of the requests of account {{ $labels.account }} end in 5xx or 401."
            runbook: docs/troubleshooting.md#liproxyhigherrorrate

        - alert: LiProxySidecarDown
          expr: up{job="li-token-proxy"} == 0
          # Longer than a pod takes to start or to stop.
          for: 3m
          labels: { severity: critical }
          annotations:
            summary: A sidecar does not answer.
            description: "Prometheus cannot scrape {{ or $labels.pod $labels.instance }}."
            runbook: docs/troubleshooting.md#liproxysidecardown

        - alert: LiProxyNotScraped
          expr: absent(up{job="li-token-proxy"})
          for: 15m
          labels: { severity: warning }
          annotations:
            summary: Prometheus knows of no sidecar.
            description: No target has the job name li-token-proxy.
            runbook: docs/troubleshooting.md#liproxynotscraped

        - alert: LiProxyRedisDown
          expr: count by (namespace) (li_proxy_redis_up == 0)
          for: 5m
          labels: { severity: warning }
          annotations:
            summary: Sharing through Redis does not work. Replicas log in and pace on their own.
            description: "{{ $value }} sidecar(s) work without Redis, which is away, full or refusing them."
            runbook: docs/troubleshooting.md#liproxyredisdown

        # No request fails yet, so nothing else tells of it before the next rollout.
        - alert: LiProxyFileUnusable
          expr: count by (namespace, setting) (li_proxy_file_unusable == 1)
          # Longer than a certificate and its key take to arrive one after the other.
          for: 5m
          labels: { severity: warning }
          annotations:
            summary: A secret or certificate file cannot be used. A sidecar that starts now may fail.
            description: "{{ $value }} sidecar(s) live on the last good value of {{ $labels.setting }}."
            runbook: docs/troubleshooting.md#liproxyfileunusable

        - alert: LiProxyOverloaded
          expr: sum by (namespace, account) (rate(li_proxy_errors_total{reason="overloaded"}[5m])) > 0
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: The sidecar turns requests away, because it holds too many.
            description: "{{ $value | humanize }} requests a second of account {{ $labels.account }} get the error overloaded."
            runbook: docs/troubleshooting.md#liproxyoverloaded

        - alert: LiProxyConnectionsBusy
          expr: count by (namespace, account) (li_proxy_requests_waiting_for_connection > 0)
          for: 5m
          labels: { severity: warning }
          annotations:
            summary: Requests wait for a connection, because all of LI_MAX_CONNECTIONS are busy.
            description: "{{ $value }} sidecar(s) of account {{ $labels.account }} have no connection to spare."
            runbook: docs/troubleshooting.md#liproxyconnectionsbusy

        - alert: LiProxyAppRefused
          expr: |
            sum by (namespace, account, reason) (
              increase(li_proxy_errors_total{reason=~"access_denied|unknown_subsite|bad_request|method_not_allowed"}[5m])
            ) >= 3
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: An app keeps sending requests that the sidecar refuses.
            description: "Requests of account {{ $labels.account }} get the error {{ $labels.reason }}."
            runbook: docs/troubleshooting.md#liproxyapprefused

        - alert: LiProxyQueueSlow
          expr: |
            histogram_quantile(0.95, sum by (namespace, account, le) (rate(li_proxy_queue_wait_seconds_bucket[5m]))) > 5
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: Requests wait long for their turn under LI_RATE_LIMIT.
            description: "One request in twenty of account {{ $labels.account }} waits {{ $value | humanizeDuration }} or more."
            runbook: docs/troubleshooting.md#liproxyqueueslow

        - alert: LiProxyOverBudget
          expr: sum by (namespace, account) (rate(li_proxy_errors_total{reason="rate_limited"}[5m])) > 0
          # Longer than the window, so that one burst does not fire it.
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: The sidecar turns requests away, because LI_RATE_LIMIT leaves no room.
            description: "{{ $value | humanize }} requests a second of account {{ $labels.account }} get the sidecar's 429."
            runbook: docs/troubleshooting.md#liproxyoverbudget

        # The API's 429s are those that apps got, plus those that a replay or a retry hid, minus the sidecar's own.
        # Those that LI_RATE_LIMIT=auto hides do not count: they are how it finds the limit.
        - alert: LiProxyThrottledByApi
          expr: |
            (
              sum by (namespace, account) (
                rate(li_proxy_requests_total{code="429"}[5m])
                or (rate(li_proxy_replays_total{reason="rate_limited"}[5m]) unless ignoring (reason) li_proxy_background_rate_limit)
                or rate(li_proxy_retries_total{reason="throttled"}[5m])
              )
              - sum by (namespace, account) (rate(li_proxy_errors_total{reason="rate_limited"}[5m]))
            ) / sum by (namespace, account) (rate(li_proxy_requests_total[5m])) > 0.01
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: Legal Intelligence answers 429.
            description: "The API throttles {{ $value | humanizePercentage }} of the requests of account {{ $labels.account }}."
            runbook: docs/troubleshooting.md#liproxythrottledbyapi

        # What the app gets, whatever the cause. An outage and a missing token have their own alerts.
        - alert: LiProxyRouteFailing
          expr: |
            count by (namespace, account, route) (li_proxy_route_failing == 1)
            unless on (namespace, account) (li_proxy_api_failing == 1 or li_proxy_token_expiry_timestamp_seconds == 0)
          for: 2m
          labels: { severity: critical }
          annotations:
            summary: Half of the requests on a route fail, or more.
            description: "On {{ $value }} sidecar(s) of account {{ $labels.account }}, most requests on the route {{ $labels.route }} fail."
            runbook: docs/troubleshooting.md#liproxyroutefailing
  # end copy
