apiVersion: apps/v1
kind: Deployment
metadata:
  name: warmside-server
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: warmside-server}
  template:
    metadata:
      labels: {app.kubernetes.io/name: warmside-server}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: warmside-server}
      containers:
        - name: server
          image: warmside:0.1.0
          args: [server]
          envFrom:
            - configMapRef: {name: warmside-server}
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - {name: WARMSIDE_LISTEN, value: "0.0.0.0:7400"}
            - {name: WARMSIDE_HTTP, value: "0.0.0.0:7401"}
            - {name: WARMSIDE_ADVERTISE, value: "$(POD_IP):7400"}
            - {name: WARMSIDE_REDIS_FILE, value: "/etc/warmside/stores/redis-url"}
            - {name: WARMSIDE_POSTGRES_FILE, value: "/etc/warmside/stores/postgres-url"}
            - {name: WARMSIDE_TOKEN_FILE, value: "/etc/warmside/token/token"}
          ports:
            - {name: grpc, containerPort: 7400}
            - {name: http, containerPort: 7401}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 3
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
          resources: # No limit on the CPU: a process that is throttled can lose its lease.
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: stores, mountPath: /etc/warmside/stores, readOnly: true}
            - {name: token, mountPath: /etc/warmside/token, readOnly: true}
      volumes:
        - name: stores
          secret: {secretName: warmside-stores, defaultMode: 0440}
        - name: token
          secret: {secretName: warmside-token, defaultMode: 0440}
---
# For sidecars. Its name resolves to every ready server, so a sidecar can leave a lost node's server at once.
apiVersion: v1
kind: Service
metadata:
  name: warmside-servers
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: warmside-server}
  ports:
    - {name: grpc, port: 7400, targetPort: grpc}
---
# For the status page, and for apps with no sidecar.
apiVersion: v1
kind: Service
metadata:
  name: warmside-server
spec:
  selector: {app.kubernetes.io/name: warmside-server}
  ports:
    - {name: grpc, port: 7400, targetPort: grpc}
    - {name: http, port: 7401, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: warmside-server
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: warmside-server}
