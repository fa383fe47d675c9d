{{- /* The plain manifests are the one source; the chart only fills in what varies. */ -}}
{{- $files := .Files.Glob (ternary "{base,scheduler}/*.yaml" "base/*.yaml" (ne .Values.schedulerImage "")) }}
{{- range $path, $_ := $files }}
{{- if ne (base $path) "kustomization.yaml" }}
---
{{ $.Files.Get $path
  | replace "image: mpimux:0.1.0" (printf "image: %q" $.Values.image)
  | replace "image: kube-scheduler:v1.37.2" (printf "image: %q" $.Values.schedulerImage)
  | replace "/var/lib/kubelet/pods" (printf "%s/pods" $.Values.kubeletRoot | quote) }}
{{- end }}
{{- end }}
{{- with .Values.settings }}
---
apiVersion: v1
kind: ConfigMap
metadata: {name: mpimux-settings, namespace: mpimux-system}
data:
  {{- range $key, $value := . }}
  {{ $key | quote }}: {{ $value | quote }}
  {{- end }}
{{- end }}
