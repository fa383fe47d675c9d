apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [base]
# Add `components: [scheduler]` for the second scheduler, and name your images:
images:
  - {name: mpimux, newName: mpimux, newTag: 0.1.0}
