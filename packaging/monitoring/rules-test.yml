# promtool test rules rules-test.yml
rule_files: [rules.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'prmm_process_working_set_bytes{instance="a",comm="java"}', values: 95x20}
      - {series: 'prmm_process_available_bytes{instance="a",comm="java"}', values: 100x20}
      - {series: 'prmm_heap_fits{instance="a",comm="java"}', values: 1x9 0x10}
      - {series: 'prmm_process_working_set_bytes{instance="b",comm="redis"}', values: 190x20}
      - {series: 'prmm_process_available_bytes{instance="b",comm="redis"}', values: 200x20}
      - {series: 'prmm_machine_oom_kills_total{instance="b"}', values: 0x13 1x6}
    promql_expr_test:
      - expr: fleet:prmm_working_set_bytes:sum
        eval_time: 5m
        exp_samples: [{labels: "fleet:prmm_working_set_bytes:sum", value: 285}]
    alert_rule_test:
      - {alertname: PrmmDoesNotFit, eval_time: 9m}
      - alertname: PrmmDoesNotFit
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, comm: java}
            exp_annotations: {summary: "The live data of java is more than its budget. Raise its limit."}
      - alertname: PrmmWorkingSetNearAvailable
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: b, comm: redis}
            exp_annotations: {summary: "redis uses over 90% of the memory that it can have."}
      - alertname: PrmmOomKill
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, instance: b}
            exp_annotations: {summary: "A process on b was killed for lack of memory."}
