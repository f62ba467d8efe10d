#!/usr/bin/env bash
# Runs a command beside a private Slurm of one node, on Debian, as root or through sudo:
#
#     ci/slurm.sh python ci/slurm_recipes.py
#
# Slurm is unpacked into a temporary folder, not installed, so no service starts and one that is
# already there is left alone. It runs in Linux namespaces of its own, whose only network is
# loopback, and in which every process ends with the first. Only MPICH and compilers are installed.
set -euo pipefail
user=${XDA_SLURM_USER:-0} # who runs the command: the caller, also after sudo

fetch() {
  local tools=(gcc libnetcdf-dev mpich libmpich-dev iproute2 procps)
  local apt=(apt-get -qq -y -o DPkg::Lock::Timeout=300 --no-install-recommends)
  export DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1
  apt-get -qq update
  "${apt[@]}" install --no-upgrade --no-remove "${tools[@]}" >"$home/log/apt"
  mkdir -p "$home/packages/partial"
  "${apt[@]}" install --download-only --reinstall -o Dir::Cache::archives="$home/packages" \
    slurmctld slurmd slurm-client slurm-wlm-basic-plugins munge libmunge2 >>"$home/log/apt"
  for package in "$home"/packages/*.deb; do dpkg-deb --extract "$package" "$home/root"; done
  # Whichever MPI the machine prefers.
  ln -s /usr/bin/mpicc.mpich "$home/root/usr/bin/mpicc"
  ln -s /usr/bin/mpirun.mpich "$home/root/usr/bin/mpirun"
  ln -s /usr/bin/hydra_pmi_proxy "$home/root/usr/bin"
}

# The node claims more than the machine has, so that the jobs need not queue.
configure() {
  cat >"$SLURM_CONF" <<CONF
ClusterName=xda
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket=$home/munge.socket
PluginDir=$libraries/slurm-wlm
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=pmi2
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MessageTimeout=60
MinJobAge=3600
NodeName=localhost NodeAddr=127.0.0.1 CPUs=128 RealMemory=1000000
PartitionName=compute Nodes=localhost Default=YES
CONF
}

# Waits for a command to succeed, as long as so many daemons are running.
await() {
  local daemons=$1 deadline=$((SECONDS + 120))
  until "${@:2}"; do
    if ((SECONDS > deadline || $(jobs -rp | wc -l) < daemons)); then
      echo "Slurm did not start." >&2
      exit 1
    fi
    sleep 0.2
  done
}

node_is_idle() { [ "$(sinfo --noheader --format=%T 2>/dev/null)" = idle ]; }

# The first process of the namespaces.
inside() {
  echo localhost >/proc/sys/kernel/hostname
  ip link set lo up
  ip address add 127.0.0.2/8 dev lo # with 127.0.0.1 alone, getaddrinfo holds that there is no IPv4
  mount -t tmpfs tmpfs /dev/shm     # what killed ranks leave there goes with the namespace

  unset "${!SLURM_@}" "${!SBATCH_@}" "${!SRUN_@}" "${!SQUEUE_@}" "${!SCANCEL_@}" "${!SINFO_@}"
  libraries=$home/root/usr/lib/$(gcc -print-multiarch)
  export SLURM_CONF=$home/slurm.conf TMPDIR=$home/tmp UCX_TLS=self,sm
  export PATH=$home/root/usr/bin:$home/root/usr/sbin:$PATH
  export LD_LIBRARY_PATH=$libraries:$libraries/slurm-wlm${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
  configure

  mungekey --create --keyfile="$home/munge.key"
  munged --foreground --force --socket="$home/munge.socket" --key-file="$home/munge.key" \
    --pid-file="$home/munge.pid" --seed-file="$home/munge.seed" &>"$home/log/munged" &
  await 1 test -S "$home/munge.socket"
  local sbin=$home/root/usr/sbin
  "$sbin/slurmctld-wlm" -D &>"$home/log/slurmctld" &
  "$sbin/slurmd-wlm" -D -d "$sbin/slurmstepd-wlm" &>"$home/log/slurmd" &
  await 3 node_is_idle
  setpriv --reuid="$user" --regid="$(id -g "$user")" --init-groups "$@"
}

finish() {
  local status=$?
  trap '' INT TERM HUP
  if [ -n "${namespaces:-}" ]; then
    # unshare returns once its child, and so every process inside, has gone.
    pkill -KILL --parent "$namespaces" || kill -KILL "$namespaces" 2>/dev/null || true
    wait "$namespaces" || true
  fi
  if ((status > 0 && status < 128)); then tail -n 15 "$home"/log/* >&2 || true; fi
  rm -rf "$home"
}

if [ $# = 0 ]; then
  echo "Usage: $0 COMMAND..." >&2
  exit 2
elif [ "$1" = --inside ] && [ $$ = 1 ]; then
  home=$2
  inside "${@:3}"
  exit
elif [ "$(id -u)" != 0 ]; then
  exec sudo --preserve-env env XDA_SLURM_USER="$(id -u)" HOME="$HOME" PATH="$PATH" \
    PYTHONPATH="${PYTHONPATH:-}" "$0" "$@"
fi

PATH=$PATH:/usr/sbin:/sbin
isolated=(unshare --net --uts --ipc --pid --mount-proc --kill-child)
if ! "${isolated[@]}" true; then
  echo "$0 needs Linux namespaces. In a container, allow them, as --privileged does." >&2
  exit 1
fi

umask 022
home=$(mktemp -d -t xda-slurm.XXXXXX)
trap finish EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 143' TERM
chmod 711 "$home"
mkdir "$home"/{log,state,spool}
install -d -m 700 -o "$user" "$home/tmp"
fetch
# In the background, so that a signal is acted on at once. It ends even if this shell is killed.
setpriv --pdeathsig KILL "${isolated[@]}" "$0" --inside "$home" "$@" <&0 &
namespaces=$!
status=0
wait "$namespaces" || status=$?
namespaces=
exit "$status"
