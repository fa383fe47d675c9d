# OpenFOAM as two bare worker pods and a launcher. It needs ssh.yaml, and a claim named case that holds a decomposed case.
apiVersion: v1
kind: Service
metadata: {name: naca}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: naca}
---
apiVersion: v1
kind: Pod
metadata:
  name: naca-worker-0
  labels: {app: naca}
  annotations: {mpimux.io/job: naca, mpimux.io/ranks: "2"}
spec:
  hostname: worker-0
  subdomain: naca
  terminationGracePeriodSeconds: 2
  securityContext: {runAsUser: 1000}
  containers:
    - name: worker
      image: mpimux.test/openfoam:1
      command: [/usr/sbin/sshd, -De, -f, /ssh/sshd_config]
      volumeMounts: [{name: ssh, mountPath: /ssh}, {name: case, mountPath: /case}]
  volumes:
    - {name: ssh, projected: {sources: [{secret: {name: ssh}}, {configMap: {name: ssh}}]}}
    - {name: case, persistentVolumeClaim: {claimName: case}}
---
apiVersion: v1
kind: Pod
metadata:
  name: naca-worker-1
  labels: {app: naca}
  annotations: {mpimux.io/job: naca, mpimux.io/ranks: "2"}
spec:
  hostname: worker-1
  subdomain: naca
  terminationGracePeriodSeconds: 2
  securityContext: {runAsUser: 1000}
  containers:
    - name: worker
      image: mpimux.test/openfoam:1
      command: [/usr/sbin/sshd, -De, -f, /ssh/sshd_config]
      volumeMounts: [{name: ssh, mountPath: /ssh}, {name: case, mountPath: /case}]
  volumes:
    - {name: ssh, projected: {sources: [{secret: {name: ssh}}, {configMap: {name: ssh}}]}}
    - {name: case, persistentVolumeClaim: {claimName: case}}
---
apiVersion: v1
kind: Pod
metadata:
  name: naca-launcher
  annotations: {mpimux.io/job: naca}
spec:
  restartPolicy: Never
  securityContext: {runAsUser: 1000}
  containers:
    - name: launcher
      image: mpimux.test/openfoam:1
      command:
        - bash
        - -c
        - |
          source /ssh/connect.sh worker-0.naca worker-1.naca
          mpirun --timeout 300 -np 2 --host worker-0.naca,worker-1.naca --mca btl tcp,self \
            -x WM_PROJECT_DIR=/usr/share/openfoam rhoSimpleFoam -parallel -case /case
      volumeMounts: [{name: ssh, mountPath: /ssh}]
  volumes:
    - {name: ssh, projected: {sources: [{secret: {name: ssh}}, {configMap: {name: ssh}}]}}
