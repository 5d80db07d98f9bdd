apiVersion: v1
kind: Service
metadata: { name: reconcild, labels: { app: reconcild } }
spec:
  clusterIP: None
  # Metrics matter most while the broker is away.
  publishNotReadyAddresses: true
  selector: { app: reconcild }
  ports: [{ name: http, port: 9810 }]
