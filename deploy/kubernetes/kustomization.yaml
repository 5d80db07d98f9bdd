# Put your plant files in this folder, list them below, and set the image and the broker.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [statefulset.yaml, service.yaml, servicemonitor.yaml]
images: [{ name: reconcild, newTag: latest }]
configMapGenerator:
  - name: reconcild-plants
    files: [north.toml]
