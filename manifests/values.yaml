image: mpimux:0.1.0
# A stock kube-scheduler image. Setting it installs the second scheduler.
schedulerImage: ""
kubeletRoot: /var/lib/kubelet
# See docs/reference.md, for example {reservedCpu: 500m}.
settings: {}
