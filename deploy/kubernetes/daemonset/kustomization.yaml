apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
  - sidecar.yaml
images:
  - name: warmside
    newName: registry.example.com/warmside # Where you have pushed deploy/Dockerfile's image.
