# A sidecar inside an app's pod, which starts before the app and stops after it. It needs Kubernetes 1.29 or later.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: example-app
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: example-app}
  template:
    metadata:
      labels: {app.kubernetes.io/name: example-app}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45 # For the sidecar. Add the time that your app needs to stop.
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: warmside
          image: warmside:0.1.0
          restartPolicy: Always
          args: [sidecar]
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - {name: WARMSIDE_SERVER, value: "warmside-servers:7400"}
            - {name: WARMSIDE_HTTP, value: "0.0.0.0:7402"}
            - {name: WARMSIDE_PUBLIC_URL, value: "http://$(POD_IP):7402"}
            - {name: WARMSIDE_HOST_NAME, value: "$(POD_NAME)"}
            - {name: WARMSIDE_GROUP, value: "10001"}
            - {name: WARMSIDE_MEMORY, value: "256MiB"}
            - {name: WARMSIDE_DISK, value: "2GB"}
            - {name: WARMSIDE_TOKEN_FILE, value: "/etc/warmside/token/token"}
            - {name: WARMSIDE_METRICS_TOKEN_FILE, value: "/etc/warmside/token/token"}
          ports:
            - {name: warmside, containerPort: 7402}
          # Nothing asks /readyz, which would hold the app back whenever the cache is down. An app that cannot
          # start without the cache should have that path in this startup probe.
          startupProbe:
            httpGet: {path: /healthz, port: warmside}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: warmside}
            timeoutSeconds: 3
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 768Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: run, mountPath: /run/warmside}
            - {name: disk, mountPath: /var/cache/warmside}
            - {name: token, mountPath: /etc/warmside/token, readOnly: true}
      containers:
        - name: app # Put yours here. It can be any user, and needs no token.
          image: warmside:0.1.0
          args: [watch]
          env:
            - {name: WARMSIDE_ADDRESS, value: /run/warmside}
          resources:
            limits: {memory: 128Mi}
          securityContext:
            runAsUser: 20000
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: run, mountPath: /run/warmside}
            - {name: disk, mountPath: /var/cache/warmside, readOnly: true} # Only for a stream's `path`.
      volumes:
        - name: run
          emptyDir: {medium: Memory, sizeLimit: 320Mi}
        - name: disk
          emptyDir: {sizeLimit: 3G}
        - name: token
          secret: {secretName: warmside-token, defaultMode: 0440}
