groups:
  - name: prmm-fleet
    rules:
      - record: fleet:prmm_working_set_bytes:sum
        expr: sum(prmm_process_working_set_bytes)
      - record: fleet:prmm_unused_bytes:sum
        expr: sum(clamp_min(prmm_process_resident_bytes - prmm_process_working_set_bytes, 0))
      - record: fleet:prmm_headroom_bytes:sum
        expr: sum(prmm_limit_headroom_bytes{cgroup=""})
  - name: prmm-memory
    rules:
      - alert: PrmmOomKill
        expr: increase(prmm_machine_oom_kills_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "A process on {{ $labels.instance }} was killed for lack of memory."
      - alert: PrmmDoesNotFit
        expr: prmm_heap_fits == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The live data of {{ $labels.comm }} is more than its budget. Raise its limit."
      - alert: PrmmLosingTime
        expr: prmm_process_pressure == 2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.comm }} is losing time to paging, reclaim or throttling."
      - alert: PrmmWorkingSetNearAvailable
        # A participant's working set follows its budget, by design.
        expr: prmm_process_working_set_bytes > 0.9 * prmm_process_available_bytes unless prmm_heap_fits
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.comm }} uses over 90% of the memory that it can have."
  - name: prmm-health
    rules:
      - alert: PrmmAgentDown
        expr: up{job="prmm"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The agent on {{ $labels.instance }} does not answer. Its participants follow their limits alone."
      - alert: PrmmProbeDown
        expr: prmm_probe_hook_up == 0 or prmm_probe_scan_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A probe on {{ $labels.instance }} is not working. Run prmm doctor there."
      - alert: PrmmProbeLosses
        expr: increase(prmm_probe_lost_events_total[15m]) + increase(prmm_probe_lost_stalls_total[15m]) > 0
        labels: {severity: info}
        annotations:
          summary: "The probes on {{ $labels.instance }} have lost counts."
