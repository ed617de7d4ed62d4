apiVersion: v1
kind: ServiceAccount
metadata: { name: authz, namespace: shop }
---
apiVersion: v1
kind: Service
metadata: { name: authz, namespace: shop }
spec:
  selector: { app: authz }
  ports: [{ name: grpc, port: 9191 }]
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: authz, namespace: shop }
spec:
  replicas: 2
  selector:
    matchLabels: { app: authz }
  template:
    metadata:
      labels: { app: authz }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9192" }
    spec:
      serviceAccountName: authz
      containers:
        - name: authz
          # Build it from the repository's Dockerfile.
          image: registry.example.com/axess:1
          args: [authz, --config, /etc/axess/axess.toml, --listen, "0.0.0.0:9191", --admin, "0.0.0.0:9192"]
          ports:
            - { name: grpc, containerPort: 9191 }
            - { name: admin, containerPort: 9192 }
          # The port opens once the policies have loaded, and a very large set takes a while.
          startupProbe:
            httpGet: { path: /healthz, port: 9192 }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /healthz, port: 9192 }
          readinessProbe:
            httpGet: { path: /readyz, port: 9192 }
          # The sidecars need a moment to learn that this replica is leaving. `sleep` needs Kubernetes 1.30.
          lifecycle:
            preStop:
              sleep: { seconds: 3 }
          resources:
            requests: { cpu: 100m, memory: 64Mi }
            limits: { memory: 512Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/axess, readOnly: true }
            - { name: token, mountPath: /etc/terminator, readOnly: true }
        - name: istio-proxy
          image: auto
          env:
            - name: TERMINATOR_TOKEN
              valueFrom:
                secretKeyRef: { name: authz-terminator, key: token }
      volumes:
        - name: config
          configMap: { name: authz-axess }
        - name: token
          secret: { secretName: authz-terminator }
---
# Istio puts no gate token in a check. So the server's own sidecar adds it, to the calls that the next policy admits.
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata: { name: authz-terminator-token, namespace: shop }
spec:
  workloadSelector:
    labels: { app: authz }
  configPatches:
    - applyTo: VIRTUAL_HOST
      match: { context: SIDECAR_INBOUND }
      patch:
        operation: MERGE
        value:
          request_headers_to_add:
            - header: { key: x-terminator-token, value: "%ENVIRONMENT(TERMINATOR_TOKEN)%" }
              append_action: OVERWRITE_IF_EXISTS_OR_ADD
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: { name: who-may-ask, namespace: shop }
spec:
  selector:
    matchLabels: { app: authz }
  action: ALLOW
  rules:
    - from:
        - source: { principals: [cluster.local/ns/shop/sa/orders] }
      to:
        - operation: { ports: ["9191"] }
