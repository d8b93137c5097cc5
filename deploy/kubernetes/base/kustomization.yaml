# The servers. Apply daemonset/ or native-sidecar/, which include this, after making the two secrets:
#
#   kubectl create secret generic warmside-stores --from-file=redis-url --from-file=postgres-url
#   kubectl create secret generic warmside-token --from-literal=token="$(openssl rand -hex 32)"
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - server.yaml
configMapGenerator:
  - name: warmside-server
    literals: # Any flag of `warmside server`. Add WARMSIDE_ORIGIN for files.
      - WARMSIDE_MAX_STREAMS=100
      - WARMSIDE_HOT_VIEWS=5
