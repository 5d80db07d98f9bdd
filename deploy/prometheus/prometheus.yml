global: { scrape_interval: 5s }
rule_files: [rules.yaml]
scrape_configs:
  - job_name: reconcild
    static_configs: [{ targets: ["reconcild:9810"] }]
