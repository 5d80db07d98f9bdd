apiVersion: apps/v1
kind: StatefulSet
metadata: { name: reconcild }
spec:
  serviceName: reconcild
  podManagementPolicy: Parallel # or a pod that is not ready would block the rollout that mends it
  replicas: 1 # keep RECONCILD_REPLICAS the same
  selector: { matchLabels: { app: reconcild } }
  template:
    metadata: { labels: { app: reconcild } }
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext: { runAsNonRoot: true, fsGroup: 65532, seccompProfile: { type: RuntimeDefault } }
      containers:
        - name: reconcild
          image: reconcild
          env:
            - { name: RECONCILD_BROKER, value: "mqtt://mosquitto:1883" }
            - { name: RECONCILD_ARCHIVE, value: /var/lib/reconcild-archive }
            - { name: RECONCILD_LOG_FORMAT, value: json }
            - { name: RECONCILD_REPLICAS, value: "1" }
            - { name: RECONCILD_REPLICA, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
          ports: [{ name: http, containerPort: 9810 }]
          startupProbe: { httpGet: { path: /healthz, port: http }, failureThreshold: 30 }
          livenessProbe: { httpGet: { path: /healthz, port: http } }
          readinessProbe: { httpGet: { path: /readyz, port: http } }
          resources:
            requests: { cpu: 100m, memory: 64Mi }
            limits: { cpu: "2", memory: 512Mi }
          securityContext: { readOnlyRootFilesystem: true, allowPrivilegeEscalation: false, capabilities: { drop: [ALL] } }
          volumeMounts:
            - { name: plants, mountPath: /etc/reconcild/plants }
            - { name: state, mountPath: /var/lib/reconcild }
            - { name: archive, mountPath: /var/lib/reconcild-archive }
      volumes: [{ name: plants, configMap: { name: reconcild-plants } }]
  volumeClaimTemplates:
    - metadata: { name: state }
      spec: { accessModes: [ReadWriteOnce], resources: { requests: { storage: 1Gi } } }
    - metadata: { name: archive }
      spec: { accessModes: [ReadWriteOnce], resources: { requests: { storage: 20Gi } } }
