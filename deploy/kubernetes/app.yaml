# An application with memrouter beside it, on 127.0.0.1:11211. Needs Kubernetes 1.29 or later.
apiVersion: v1
kind: ConfigMap
metadata:
  name: memrouter
data:
  routes.json: |
    {
      "pools": {
        "main": {"servers": ["dns:memcached:11211"], "resize": true},
        "gutter": {"servers": ["dns:memcached-gutter:11211"]},
        "shared": {"servers": ["memcached-shared-0.memcached-shared:11211", "memcached-shared-1.memcached-shared:11211"]},
      },
      "shared_journal": "shared",
      "route": {"type": "GutterRoute", "child": "PoolRoute|main", "gutter": "PoolRoute|gutter", "ttl": 10},
    }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: app}
  template:
    metadata:
      labels: {app.kubernetes.io/name: app}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9442"
    spec:
      # A service named memrouter would set MEMROUTER_* variables, which are read as flags.
      enableServiceLinks: false
      initContainers:
        - name: memrouter
          image: memrouter:0.1.0
          # This makes it a sidecar: ready before the application starts, and stopped after it.
          restartPolicy: Always
          args:
            - --config-file=/etc/memrouter/routes.json
            - --admin-addr=0.0.0.0:9442
            - --log-format=json
          env:
            - {name: MEMROUTER_STATS_FORMAT, value: memcached}
          ports:
            - {name: memrouter-admin, containerPort: 9442}
          startupProbe:
            httpGet: {path: /readyz, port: 9442}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: 9442}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: 9442}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 64Mi}
            limits: {memory: 1Gi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            # The whole folder, since a file mounted with subPath never sees a change.
            - {name: routes, mountPath: /etc/memrouter, readOnly: true}
            - {name: journal, mountPath: /var/lib/memrouter}
      containers:
        - name: app
          image: your-application:1.0
          env:
            - {name: MEMCACHED_SERVERS, value: "127.0.0.1:11211"}
          # What the restricted Pod Security level asks of every container. Drop it if your image runs as root.
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: routes
          configMap: {name: memrouter}
        # It outlasts a restart of the container, but not the pod. The shared journal has the debts too.
        - name: journal
          emptyDir: {sizeLimit: 1Gi}
