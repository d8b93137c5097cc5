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
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: warmside
          image: warmside:0.1.0
          restartPolicy: Always
          args:
            - sidecar
            - --server=warmside-server:7400
            - --http=0.0.0.0:7402
            - --public-url=http://$(POD_IP):7402
            - --host-name=$(POD_NAME)
            - --group=10001
            - --memory=256MiB
            - --disk=2GB
            - --token-file=/etc/warmside/token/token
            - --metrics-token-file=/etc/warmside/token/token
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          ports:
            - {name: warmside, containerPort: 7402}
          # No readiness probe: it would take the app out of rotation whenever the cache is away.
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
