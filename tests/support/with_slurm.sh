#!/usr/bin/env bash
# Runs a command beside a private Slurm of one node, which listens on loopback alone and ends with it:
#
#     tests/support/with_slurm.sh make test
#
# It needs root, and installs Debian's packages if Slurm is missing. There is no accounting, so no sacct.
set -euo pipefail
export PATH="$PATH:/usr/sbin"

fail() {
    echo "with_slurm.sh: $*" >&2
    exit 1
}

[ $# -gt 0 ] || fail "give the command to run"
[ "$(id -u)" = 0 ] || fail "slurmd needs root"
if ! hash slurmctld slurmd sbatch munged 2>/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
        slurmctld slurmd slurm-client munge >/dev/null
    # With no file here, Slurm's commands would ask the name server for a controller.
    touch /etc/slurm/slurm.conf
fi

home=$(mktemp -d /tmp/slurm.XXXXXX)
daemons=()
stop() {
    if [ ${#daemons[@]} = 3 ]; then
        timeout 10 scancel --user root || true
        for _ in $(seq 50); do
            [ -n "$(timeout 5 squeue --noheader)" ] || break
            sleep 0.2
        done
    fi
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$home"
}
trap stop EXIT
chmod 755 "$home"
mkdir "$home"/{bin,state,spool}

read -r controller_port node_port < <(python3 -c '
import socket
held = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(each.getsockname()[1] for each in held))')

# Slurm binds to the address of the host's name. Where that is not loopback, the daemons get another name.
host=$(hostname -s) renamed=()
if [[ $(getent ahostsv4 "$(hostname)") != 127.* ]]; then
    host=localhost renamed=(unshare --uts sh -c 'hostname localhost && exec "$@"' sh)
fi

export SLURM_CONF="$home/slurm.conf"
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$home/munge.socket
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
KillWait=2
ReturnToService=2
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=500
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0,sched_interval=1
# The node claims more than the machine has, so that tests do not wait for each other.
SlurmdParameters=config_overrides
NodeName=node NodeHostname=$host NodeAddr=127.0.0.1 CPUs=32 RealMemory=128000
PartitionName=main Nodes=node Default=YES
PartitionName=short Nodes=node MaxTime=10
CONF

# Snakemake's plugin calls srun without SLURM_CONF.
printf '#!/bin/sh\nSLURM_CONF=%s exec %s "$@"\n' "$SLURM_CONF" "$(command -v srun)" >"$home/bin/srun"
chmod +x "$home/bin/srun"
export PATH="$home/bin:$PATH"

wait_for() {
    for _ in $(seq 150); do
        if eval "$1"; then return; fi
        sleep 0.2
    done
    tail -n 20 "$home"/*.log >&2
    fail "Slurm did not start"
}

(umask 077 && head -c 128 /dev/urandom >"$home/munge.key")
munged --foreground --force --key-file "$home/munge.key" --socket "$home/munge.socket" \
    --pid-file "$home/munge.pid" --seed-file "$home/munge.seed" >"$home/munged.log" 2>&1 &
daemons+=($!)
wait_for '[ -S "$home/munge.socket" ]'
for daemon in slurmctld "slurmd -N node"; do
    "${renamed[@]}" $daemon -D >"$home/${daemon%% *}.log" 2>&1 &
    daemons+=($!)
done
wait_for '[ "$(sinfo --noheader --partition main --format %T 2>/dev/null)" = idle ]'

ENKF_TEST_SLURM=1 "$@"
