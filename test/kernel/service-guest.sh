# Boots systemd inside the VM, on writable copies of the folders that hw/setup.sh changes, and tries the service there.
set -euo pipefail

boot() {
  mkdir -p /run/own/{etc,bin,var/{lib/{dpkg,bluetooth},log,tmp}}
  cp -a /etc/{passwd,group,shadow,gshadow,login.defs,nsswitch.conf,ld.so.cache,dbus-1,bluetooth,pam.d} /run/own/etc
  cp /var/lib/dpkg/status /run/own/var/lib/dpkg
  ln -s /run /run/own/var/run
  ln -s "$PWD/dist/cli/main.js" /run/own/bin/bpble
  touch /run/own/bin/node
  mount --bind "$1" /run/own/bin/node
  mount --rbind /run/own/bin /usr/local/bin
  mount --bind /run/own/etc /etc
  mount --bind /run/own/var /var
  mount -t tmpfs tmp /tmp
  mount -t cgroup2 cgroup /sys/fs/cgroup
  mkdir -p /etc/{systemd/system,profile.d}
  # Without an ID, systemd takes this for a first boot, and asks questions.
  dbus-uuidgen >/etc/machine-id
  cat >/etc/systemd/system/trial.service <<UNIT
[Unit]
Requires=dbus.service
After=dbus.service
[Service]
Type=oneshot
WorkingDirectory=$PWD
ExecStart=/bin/bash $0
ExecStopPost=/bin/touch /run/trial.ended
StandardOutput=append:/run/trial.log
UNIT
  container=other unshare --pid --fork --mount-proc /lib/systemd/systemd --unit=trial.service &
  for _ in {1..200}; do [ -e /run/trial.ended ] || sleep 1; done
  cat /run/trial.log
}

left() { find /etc /var/lib -path '*bpble*' ! -type d -printf '%f\n' | sort | xargs; }

trial() {
  trap 'journalctl --unit bpble --output cat' ERR
  hw/setup.sh ipn:7.0
  hw/setup.sh ipn:8.0
  echo "status $(bpble status --dir /var/lib/bpble --json)"
  enabled=$(systemctl is-enabled bpble)
  verify=$(systemd-analyze verify /etc/systemd/system/bpble.service 2>&1 || echo failed)
  hw/setup.sh --undo
  hw/setup.sh --undo
  undone=$(left)
  hw/setup.sh --purge
  purged=$(left; grep -h bpble /etc/passwd /etc/group || true)
  echo "setup {\"enabled\":\"$enabled\",\"verify\":\"$verify\",\"afterUndo\":\"$undone\",\"afterPurge\":\"$purged\"}"
}

if [ $# = 1 ]; then boot "$1"; else trial; fi
