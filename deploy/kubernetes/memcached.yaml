# The pool, the gutter and the shared journal. Each has a headless service, whose name resolves to all of its pods.
# Pods that are not ready stay in that answer, so that a sick server keeps its keys and is owed its deletes.
apiVersion: v1
kind: Service
metadata:
  name: memcached
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: memcached}
  ports:
    - {name: memcached, port: 11211}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: memcached
spec:
  serviceName: memcached
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: memcached}
  template:
    metadata:
      labels: {app.kubernetes.io/name: memcached}
    spec:
      containers:
        - name: memcached
          image: memcached:1.6.45
          args: [--memory-limit=1024, --conn-limit=4096]
          ports:
            - {name: memcached, containerPort: 11211}
          readinessProbe:
            tcpSocket: {port: memcached}
          resources:
            requests: {cpu: 500m, memory: 1280Mi}
            limits: {memory: 1280Mi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 11211
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
---
apiVersion: v1
kind: Service
metadata:
  name: memcached-gutter
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: memcached-gutter}
  ports:
    - {name: memcached, port: 11211}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: memcached-gutter
spec:
  serviceName: memcached-gutter
  replicas: 1
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: memcached-gutter}
  template:
    metadata:
      labels: {app.kubernetes.io/name: memcached-gutter}
    spec:
      containers:
        - name: memcached
          image: memcached:1.6.45
          args: [--memory-limit=256, --conn-limit=4096]
          ports:
            - {name: memcached, containerPort: 11211}
          readinessProbe:
            tcpSocket: {port: memcached}
          resources:
            requests: {cpu: 500m, memory: 384Mi}
            limits: {memory: 384Mi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 11211
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
---
apiVersion: v1
kind: Service
metadata:
  name: memcached-shared
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: memcached-shared}
  ports:
    - {name: memcached, port: 11211}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: memcached-shared
spec:
  serviceName: memcached-shared
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: memcached-shared}
  template:
    metadata:
      labels: {app.kubernetes.io/name: memcached-shared}
    spec:
      containers:
        - name: memcached
          image: memcached:1.6.45
          args: [--memory-limit=256, --conn-limit=4096]
          ports:
            - {name: memcached, containerPort: 11211}
          readinessProbe:
            tcpSocket: {port: memcached}
          resources:
            requests: {cpu: 100m, memory: 384Mi}
            limits: {memory: 384Mi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 11211
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
