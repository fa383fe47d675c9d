# How the other examples' launchers reach their workers. The key itself is in a Secret named ssh:
#   ssh-keygen -q -t ed25519 -N '' -f key && kubectl create secret generic ssh --from-file=key --from-file=key.pub
apiVersion: v1
kind: ConfigMap
metadata: {name: ssh}
data:
  sshd_config: |
    Port 2222
    HostKey /ssh/key
    AuthorizedKeysFile /ssh/key.pub
    StrictModes no
    PidFile none
  ssh_config: |
    Port 2222
    IdentityFile /ssh/key
    StrictHostKeyChecking no
    UserKnownHostsFile /dev/null
    LogLevel ERROR
  # Sourced with the workers' names, before mpirun.
  connect.sh: |
    export OMPI_MCA_plm_rsh_args="-F /ssh/ssh_config" OMPI_MCA_plm_rsh_no_tree_spawn=1 OMPI_MCA_orte_keep_fqdn_hostnames=1
    for host; do until ssh -F /ssh/ssh_config -o ConnectTimeout=2 "$host" true 2>/dev/null; do sleep 1; done; done
