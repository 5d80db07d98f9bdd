apiVersion: 1
providers:
  - { name: reconcild, type: file, options: { path: /dashboards } }
