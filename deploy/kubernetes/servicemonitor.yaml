apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: { name: reconcild }
spec:
  selector: { matchLabels: { app: reconcild } }
  endpoints: [{ port: http }]
