# One trainer and three servers that share nothing but a bucket. No pod of this file has run.
#
# Build deploy/Dockerfile as the image, put your own settings in the ConfigMap, and give the bucket's credentials:
#   kubectl create secret generic postclick-bucket --from-literal=AWS_ACCESS_KEY_ID=… --from-literal=AWS_SECRET_ACCESS_KEY=… \
#     --from-literal=AWS_REGION=…
# Then choose the token that clients must send:
#   kubectl create secret generic postclick-token --from-literal=POSTCLICK_TOKEN=…
apiVersion: v1
kind: ConfigMap
metadata: { name: postclick }
data:
  postclick.toml: |
    edition = 3
    exposure = { time = "ts" }
    click = { time = "ts", key = ["request_id", "item_id"] }
    conversion = { time = "ts", key = ["request_id", "item_id"] }
    features = { user_id = "id", item_id = "id", position = { kind = "id", confounder = true } }
    checkpoint = { dir = "/data/shop", remote = "s3://models/shop" }
    kafka = { "bootstrap.servers" = "kafka:9092" }
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: postclick-train }
spec:
  replicas: 1
  # A second trainer would be refused while the first holds the bucket's lease.
  strategy: { type: Recreate }
  selector: { matchLabels: { app: postclick-train } }
  template:
    metadata:
      labels: { app: postclick-train }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9464" }
    spec:
      terminationGracePeriodSeconds: 60
      securityContext: { runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, seccompProfile: { type: RuntimeDefault } }
      containers:
        - name: train
          image: postclick
          args: [train, --config, /settings/postclick.toml, --metrics, "0.0.0.0:9464", --log-format, json]
          envFrom: [{ secretRef: { name: postclick-bucket } }]
          ports: [{ name: metrics, containerPort: 9464 }]
          livenessProbe: { httpGet: { path: /healthz, port: metrics } }
          readinessProbe: { httpGet: { path: /readyz, port: metrics } }
          resources: { requests: { cpu: "4", memory: 8Gi } }
          securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: [ALL] } }
          volumeMounts: [{ name: settings, mountPath: /settings }, { name: data, mountPath: /data }]
      volumes:
        - { name: settings, configMap: { name: postclick } }
        # A new pod has an empty disk, and resumes from the bucket.
        - { name: data, emptyDir: {} }
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: postclick-serve }
spec:
  replicas: 3
  selector: { matchLabels: { app: postclick-serve } }
  template:
    metadata:
      labels: { app: postclick-serve }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8080" }
    spec:
      securityContext: { runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, seccompProfile: { type: RuntimeDefault } }
      containers:
        - name: serve
          image: postclick
          args: [serve, --checkpoint, "s3://models/shop", --listen, "0.0.0.0:8080", --threads, "2", --log-format, json]
          envFrom: [{ secretRef: { name: postclick-bucket } }, { secretRef: { name: postclick-token } }]
          ports: [{ name: http, containerPort: 8080 }]
          # It answers 503 until it has a model, which is no reason to restart it.
          readinessProbe: { httpGet: { path: /healthz, port: http } }
          # docs/serving.md says how much memory a server can take.
          resources: { requests: { cpu: "2", memory: 6Gi }, limits: { memory: 8Gi } }
          securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: [ALL] } }
          volumeMounts: [{ name: downloads, mountPath: /tmp }]
      volumes: [{ name: downloads, emptyDir: {} }]
---
apiVersion: v1
kind: Service
metadata: { name: postclick }
spec:
  selector: { app: postclick-serve }
  ports: [{ port: 80, targetPort: http }]
