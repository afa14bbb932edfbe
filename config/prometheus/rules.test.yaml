# promtool test rules config/prometheus/rules.test.yaml
# Each case lists all that fires at a moment, so it also shows that the other alerts stay quiet.
rule_files: [rules.yaml]
evaluation_interval: 1m

tests:
  - name: a healthy sidecar raises nothing
    interval: 1m
    input_series:
      - &up
        series: up{job="li-token-proxy", pod="one"}
        values: 1x30
      - series: li_proxy_credentials_rejected{account="a", subsite="LI", pod="one"}
        values: 0x30
      - series: li_proxy_token_consecutive_failures{account="a", subsite="LI", pod="one"}
        values: 0x30
      - series: li_proxy_token_expiry_timestamp_seconds{account="a", subsite="LI", pod="one"}
        values: 3600x30
      - series: li_proxy_redis_up{pod="one"}
        values: 1x30
      - series: li_proxy_file_unusable{setting="LI_CLIENT_SECRET_FILE", pod="one"}
        values: 0x30
      - series: li_proxy_api_failing{account="a", pod="one"}
        values: 0x30
      - series: li_proxy_requests_saved_total{account="a", pod="one"}
        values: 0x30
      - series: li_proxy_requests_waiting_for_connection{account="a", pod="one"}
        values: 0x30
      - series: li_proxy_errors_total{account="a", reason="rate_limited", pod="one"}
        values: 0x30
      - series: li_proxy_requests_total{account="a", code="200", pod="one"}
        values: 0+60x30
      - series: li_proxy_requests_total{account="a", code="404", pod="one"}
        values: 0+60x30
    promql_expr_test:
      - expr: &firing count by (alertname, severity) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples: []

  - name: rejected credentials are one alert for all replicas, and not also a failing renewal
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_credentials_rejected{account="a", subsite="LI", pod="one"}
        values: 1x5 0x5
      - series: li_proxy_credentials_rejected{account="a", subsite="LI", pod="two"}
        values: 1x5 0x5
      - series: li_proxy_token_consecutive_failures{account="a", subsite="LI", pod="one"}
        values: 3x5 0x5
      - series: li_proxy_token_expiry_timestamp_seconds{account="a", subsite="LI", pod="one"}
        values: 3600x10
    promql_expr_test:
      - { expr: *firing, eval_time: 1m, exp_samples: [] }
      - { expr: *firing, eval_time: 6m, exp_samples: [] }
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - labels: '{alertname="LiProxyCredentialsRejected", severity="critical"}'
            value: 1

  - name: a failing renewal warns while the token lives
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_token_consecutive_failures{account="a", subsite="LI", pod="one"}
        values: 2 2 6 8 0
      - series: li_proxy_token_expiry_timestamp_seconds{account="a", subsite="LI", pod="one"}
        values: 3600x4
      - series: li_proxy_credentials_rejected{account="a", subsite="LI", pod="one"}
        values: 0x4
    promql_expr_test:
      - { expr: *firing, eval_time: 1m, exp_samples: [] }
      - { expr: *firing, eval_time: 2m, exp_samples: [] }
      - { expr: *firing, eval_time: 4m, exp_samples: [] }
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - labels: '{alertname="LiProxyRenewalFailing", severity="warning"}'
            value: 1

  - name: without a token the warning gives way to a critical alert
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_token_consecutive_failures{account="a", subsite="LI", pod="one"}
        values: 9x3 0
      - series: li_proxy_token_expiry_timestamp_seconds{account="a", subsite="LI", pod="one"}
        values: 0x3 3600
    promql_expr_test:
      - { expr: *firing, eval_time: 0m, exp_samples: [] }
      - { expr: *firing, eval_time: 4m, exp_samples: [] }
      - expr: *firing
        eval_time: 1m
        exp_samples:
          - labels: '{alertname="LiProxyNoToken", severity="critical"}'
            value: 1

  - name: a token that the API refuses is no token
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_token_expiry_timestamp_seconds{account="a", subsite="LI", pod="one"}
        values: 3600x4
      - series: li_proxy_token_refused{account="a", subsite="LI", pod="one"}
        values: 1x3 0
    promql_expr_test:
      - { expr: *firing, eval_time: 4m, exp_samples: [] }
      - expr: *firing
        eval_time: 1m
        exp_samples:
          - labels: '{alertname="LiProxyNoToken", severity="critical"}'
            value: 1

  - name: 5xx and 401 together make the error rate
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_requests_total{account="a", code="200", pod="one"}
        values: 0+94x30
      - series: li_proxy_requests_total{account="a", code="502", pod="one"}
        values: 0+3x30
      - series: li_proxy_requests_total{account="a", code="401", pod="one"}
        values: 0+3x30
    promql_expr_test:
      - { expr: *firing, eval_time: 5m, exp_samples: [] }
      - expr: *firing
        eval_time: 7m
        exp_samples:
          - labels: '{alertname="LiProxyHighErrorRate", severity="critical"}'
            value: 1

  - name: 4% of errors raise nothing
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_requests_total{account="a", code="200", pod="one"}
        values: 0+96x30
      - series: li_proxy_requests_total{account="a", code="502", pod="one"}
        values: 0+4x30
    promql_expr_test:
      - { expr: *firing, eval_time: 20m, exp_samples: [] }

  - name: a quiet app's odd error raises nothing
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_requests_total{account="a", code="502", pod="one"}
        values: 0 1 1 1 2 2 2 3 3 3 4
    promql_expr_test:
      - { expr: *firing, eval_time: 8m, exp_samples: [] }
      - { expr: *firing, eval_time: 10m, exp_samples: [] }

  - name: a sidecar that stays away is down
    interval: 1m
    input_series:
      - *up
      - series: up{job="li-token-proxy", pod="two"}
        values: 0x5 1
      - series: up{job="other", pod="three"}
        values: 0x6
    promql_expr_test:
      - { expr: *firing, eval_time: 2m, exp_samples: [] }
      - { expr: *firing, eval_time: 6m, exp_samples: [] }
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - labels: '{alertname="LiProxySidecarDown", severity="critical"}'
            value: 1

  - name: having no target at all is noticed
    interval: 1m
    input_series:
      - series: up{job="other", pod="one"}
        values: 1x30
    promql_expr_test:
      - { expr: *firing, eval_time: 14m, exp_samples: [] }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - labels: '{alertname="LiProxyNotScraped", severity="warning"}'
            value: 1

  - name: Redis that stays away warns
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_redis_up{pod="one"}
        values: 0x6 1
    promql_expr_test:
      - { expr: *firing, eval_time: 4m, exp_samples: [] }
      - { expr: *firing, eval_time: 7m, exp_samples: [] }
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - labels: '{alertname="LiProxyRedisDown", severity="warning"}'
            value: 1

  - name: long waits in the queue warn
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_queue_wait_seconds_bucket{account="a", le="5", pod="one"}
        values: 0+90x30
      - series: li_proxy_queue_wait_seconds_bucket{account="a", le="10", pod="one"}
        values: 0+100x30
      - series: li_proxy_queue_wait_seconds_bucket{account="a", le="+Inf", pod="one"}
        values: 0+100x30
    promql_expr_test:
      - { expr: *firing, eval_time: 10m, exp_samples: [] }
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - labels: '{alertname="LiProxyQueueSlow", severity="warning"}'
            value: 1

  - name: short waits raise nothing
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_queue_wait_seconds_bucket{account="a", le="5", pod="one"}
        values: 0+99x30
      - series: li_proxy_queue_wait_seconds_bucket{account="a", le="10", pod="one"}
        values: 0+100x30
      - series: li_proxy_queue_wait_seconds_bucket{account="a", le="+Inf", pod="one"}
        values: 0+100x30
    promql_expr_test:
      - { expr: *firing, eval_time: 20m, exp_samples: [] }

  - name: the sidecar's own 429s are not blamed on the API
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_requests_total{account="a", code="429", pod="one"}
        values: 0+10x30
      - series: li_proxy_errors_total{account="a", reason="rate_limited", pod="one"}
        values: 0+10x30
      - series: li_proxy_replays_total{account="a", reason="rate_limited", pod="one"}
        values: 0x30
    promql_expr_test:
      - { expr: *firing, eval_time: 10m, exp_samples: [] }
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - labels: '{alertname="LiProxyOverBudget", severity="warning"}'
            value: 1

  - name: one burst over the budget raises nothing
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_errors_total{account="a", reason="rate_limited", pod="one"}
        values: 0 500x30
    promql_expr_test:
      - { expr: *firing, eval_time: 5m, exp_samples: [] }
      - { expr: *firing, eval_time: 12m, exp_samples: [] }

  - name: the API's 429s warn when they reach the app
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_requests_total{account="a", code="200", pod="one"}
        values: 0+90x30
      - series: li_proxy_requests_total{account="a", code="429", pod="one"}
        values: 0+10x30
      - series: li_proxy_errors_total{account="a", reason="rate_limited", pod="one"}
        values: 0x30
    promql_expr_test:
      - { expr: *firing, eval_time: 10m, exp_samples: [] }
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - labels: '{alertname="LiProxyThrottledByApi", severity="warning"}'
            value: 1

  - name: the API's 429s warn when replays hide them
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_requests_total{account="a", code="200", pod="one"}
        values: 0+90x30
      - series: li_proxy_replays_total{account="a", reason="rate_limited", pod="one"}
        values: 0+10x30
      - series: li_proxy_errors_total{account="a", reason="rate_limited", pod="one"}
        values: 0x30
    promql_expr_test:
      - { expr: *firing, eval_time: 10m, exp_samples: [] }
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - labels: '{alertname="LiProxyThrottledByApi", severity="warning"}'
            value: 1

  - name: the API's 429s warn when retries hide them
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_requests_total{account="a", code="200", pod="one"}
        values: 0+100x30
      - series: li_proxy_retries_total{account="a", reason="throttled", pod="one"}
        values: 0+3x30
      - series: li_proxy_errors_total{account="a", reason="rate_limited", pod="one"}
        values: 0x30
    promql_expr_test:
      - { expr: *firing, eval_time: 10m, exp_samples: [] }
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - labels: '{alertname="LiProxyThrottledByApi", severity="warning"}'
            value: 1

  - name: a failing API is one alert for all replicas, and ends when it recovers
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_api_failing{account="a", pod="one"}
        values: 1x4 0x5
      - series: li_proxy_api_failing{account="a", pod="two"}
        values: 1x4 0x5
    promql_expr_test:
      - { expr: *firing, eval_time: 1m, exp_samples: [] }
      - { expr: *firing, eval_time: 5m, exp_samples: [] }
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - labels: '{alertname="LiProxyApiFailing", severity="critical"}'
            value: 1

  - name: an API that stays slow warns, and one slow moment does not
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_api_slow{account="a", pod="one"}
        values: 1 1 0 1x12
      - series: li_proxy_api_response_seconds{account="a", pod="one"}
        values: 6 6 0.2 6x12
    promql_expr_test:
      - { expr: *firing, eval_time: 12m, exp_samples: [] }
      - expr: *firing
        eval_time: 13m
        exp_samples:
          - labels: '{alertname="LiProxyApiSlow", severity="warning"}'
            value: 1

  - name: an API that fails for a minute raises nothing
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_api_failing{account="a", pod="one"}
        values: 0 1 1 0x5
    promql_expr_test:
      - { expr: *firing, eval_time: 2m, exp_samples: [] }
      - { expr: *firing, eval_time: 3m, exp_samples: [] }

  - name: a route that keeps failing is critical, until it recovers
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_route_failing{account="a", route="/search", pod="one"}
        values: 0 1x4 0x5
      - series: li_proxy_route_failing{account="a", route="other", pod="one"}
        values: 0x10
    promql_expr_test:
      - { expr: *firing, eval_time: 2m, exp_samples: [] }
      - { expr: *firing, eval_time: 7m, exp_samples: [] }
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - labels: '{alertname="LiProxyRouteFailing", severity="critical"}'
            value: 1

  - name: a route that fails because the API does raises one alert
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_route_failing{account="a", route="/search", pod="one"}
        values: 1x10
      - series: li_proxy_api_failing{account="a", pod="one"}
        values: 1x10
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - labels: '{alertname="LiProxyApiFailing", severity="critical"}'
            value: 1

  - name: the 429s by which auto finds the limit raise nothing
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_requests_total{account="a", code="200", pod="one"}
        values: 0+100x30
      - series: li_proxy_replays_total{account="a", reason="rate_limited", pod="one"}
        values: 0+3x30
      - series: li_proxy_errors_total{account="a", reason="rate_limited", pod="one"}
        values: 0x30
      - series: li_proxy_background_rate_limit{account="a", pod="one"}
        values: 1x30
    promql_expr_test:
      - { expr: *firing, eval_time: 25m, exp_samples: [] }

  - name: retries that keep saving requests warn, though apps see no error
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_requests_total{account="a", code="200", pod="one"}
        values: 0+100x30
      - series: li_proxy_requests_saved_total{account="a", pod="one"}
        values: 0+6x15 90x15
    promql_expr_test:
      - { expr: *firing, eval_time: 10m, exp_samples: [] }
      - { expr: *firing, eval_time: 22m, exp_samples: [] }
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - labels: '{alertname="LiProxyRetriesHideTrouble", severity="warning"}'
            value: 1

  - name: 4% of saved requests raise nothing
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_requests_total{account="a", code="200", pod="one"}
        values: 0+100x30
      - series: li_proxy_requests_saved_total{account="a", pod="one"}
        values: 0+4x30
    promql_expr_test:
      - { expr: *firing, eval_time: 20m, exp_samples: [] }

  - name: one burst of saved requests raises nothing
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_requests_total{account="a", code="200", pod="one"}
        values: 0+100x30
      - series: li_proxy_requests_saved_total{account="a", pod="one"}
        values: 0 100x30
    promql_expr_test:
      - { expr: *firing, eval_time: 5m, exp_samples: [] }
      - { expr: *firing, eval_time: 12m, exp_samples: [] }

  - name: a quiet app's odd retry raises nothing
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_requests_total{account="a", code="200", pod="one"}
        values: 0+1x30
      - series: li_proxy_requests_saved_total{account="a", pod="one"}
        values: 0+0.4x30
    promql_expr_test:
      - { expr: *firing, eval_time: 20m, exp_samples: [] }

  - name: a sidecar that stays overloaded warns
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_errors_total{account="a", reason="overloaded", pod="one"}
        values: 0+2x30
    promql_expr_test:
      - { expr: *firing, eval_time: 10m, exp_samples: [] }
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - labels: '{alertname="LiProxyOverloaded", severity="warning"}'
            value: 1

  - name: one burst of overload raises nothing
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_errors_total{account="a", reason="overloaded", pod="one"}
        values: 0 500x30
    promql_expr_test:
      - { expr: *firing, eval_time: 5m, exp_samples: [] }
      - { expr: *firing, eval_time: 12m, exp_samples: [] }

  - name: a line for connections that does not clear warns
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_requests_waiting_for_connection{account="a", pod="one"}
        values: 4x6 0
    promql_expr_test:
      - { expr: *firing, eval_time: 4m, exp_samples: [] }
      - { expr: *firing, eval_time: 7m, exp_samples: [] }
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - labels: '{alertname="LiProxyConnectionsBusy", severity="warning"}'
            value: 1

  - name: an app that keeps being refused warns, and an odd bad request does not
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_errors_total{account="a", reason="unknown_subsite", pod="one"}
        values: 0+5x30
      - series: li_proxy_errors_total{account="a", reason="bad_request", pod="one"}
        values: 0+0.4x30
    promql_expr_test:
      - { expr: *firing, eval_time: 10m, exp_samples: [] }
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - labels: '{alertname="LiProxyAppRefused", severity="warning"}'
            value: 1

  - name: a file that stays unusable is one alert for all replicas until it is mended, and a short gap is none
    interval: 1m
    input_series:
      - *up
      - series: li_proxy_file_unusable{setting="LI_CLIENT_SECRET_FILE", pod="one"}
        values: 1x9 0x5
      - series: li_proxy_file_unusable{setting="LI_CLIENT_SECRET_FILE", pod="two"}
        values: 1x9 0x5
      - series: li_proxy_file_unusable{setting="LI_REDIS_KEY_FILE", pod="one"}
        values: 0 0 0 0 1 1 0x9
    promql_expr_test:
      - { expr: *firing, eval_time: 4m, exp_samples: [] }
      - { expr: *firing, eval_time: 10m, exp_samples: [] }
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - labels: '{alertname="LiProxyFileUnusable", severity="warning"}'
            value: 1
    alert_rule_test:
      - alertname: LiProxyFileUnusable
        eval_time: 9m
        exp_alerts:
          - exp_labels: { severity: warning, setting: LI_CLIENT_SECRET_FILE }
            exp_annotations:
              summary: A secret or certificate file cannot be used. A sidecar that starts now may fail.
              description: 2 sidecar(s) live on the last good value of LI_CLIENT_SECRET_FILE.
              runbook: docs/troubleshooting.md#liproxyfileunusable
