# Scrapes the agent on every node of a Kubernetes cluster.
rule_files: [rules.yml]
scrape_configs:
  - job_name: prmm
    kubernetes_sd_configs:
      - role: pod
        namespaces: {names: [prmm]}
    relabel_configs:
      - {source_labels: [__meta_kubernetes_pod_container_port_name], regex: metrics, action: keep}
      - {source_labels: [__meta_kubernetes_pod_node_name], target_label: instance}
