# One sidecar for all pods of a node. An app's pod needs:
#
#   securityContext: {supplementalGroups: [10001]}
#   volumes: [{name: warmside, hostPath: {path: /run/warmside, type: DirectoryOrCreate}}]
#   and in its container:
#     volumeMounts: [{name: warmside, mountPath: /run/warmside}]
#     env: [{name: WARMSIDE_ADDRESS, value: /run/warmside}]
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: warmside-sidecar
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: warmside-sidecar}
  template:
    metadata:
      labels: {app.kubernetes.io/name: warmside-sidecar}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45
      securityContext:
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      tolerations: [{operator: Exists}] # Wherever an app can run.
      initContainers:
        - name: own-folders # The kubelet makes them for root.
          image: warmside:0.1.0
          command: [chown, "10001:10001", /run/warmside, /var/cache/warmside]
          resources:
            limits: {memory: 32Mi}
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [CHOWN]}
          volumeMounts:
            - {name: run, mountPath: /run/warmside}
            - {name: disk, mountPath: /var/cache/warmside}
      containers:
        - name: sidecar
          image: warmside:0.1.0
          args: [sidecar]
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - {name: WARMSIDE_SERVER, value: "warmside-servers:7400"}
            - {name: WARMSIDE_HTTP, value: "0.0.0.0:7402"}
            - {name: WARMSIDE_PUBLIC_URL, value: "http://$(POD_IP):7402"}
            - {name: WARMSIDE_HOST_NAME, value: "$(NODE_NAME)"}
            - {name: WARMSIDE_GROUP, value: "10001"}
            - {name: WARMSIDE_MEMORY, value: "256MiB"}
            - {name: WARMSIDE_DISK, value: "10GB"}
            - {name: WARMSIDE_TOKEN_FILE, value: "/etc/warmside/token/token"}
            - {name: WARMSIDE_METRICS_TOKEN_FILE, value: "/etc/warmside/token/token"}
          ports:
            - {name: http, containerPort: 7402}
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
          resources: # The shared table counts as this container's memory.
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 768Mi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: run, mountPath: /run/warmside}
            - {name: disk, mountPath: /var/cache/warmside}
            - {name: token, mountPath: /etc/warmside/token, readOnly: true}
      volumes:
        - name: run
          hostPath: {path: /run/warmside, type: DirectoryOrCreate}
        - name: disk
          hostPath: {path: /var/cache/warmside, type: DirectoryOrCreate}
        - name: token
          secret: {secretName: warmside-token, defaultMode: 0440}
