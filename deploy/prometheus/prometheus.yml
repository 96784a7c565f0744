# An agent that other machines can reach needs `web.host` and `web.token_file` in its settings.
global: {scrape_interval: 5s, evaluation_interval: 5s}
rule_files: [blast.rules.yml]
scrape_configs:
  - job_name: blast
    authorization: {credentials_file: blast.token}
    static_configs:
      - targets: [printer-1.example:8750, printer-2.example:8750]
