# Runs hw/setup.sh inside the VM, on writable copies of the folders that it changes.
set -euo pipefail
mkdir /run/etc /run/lib /run/lib/dpkg /run/bin
cp -a /etc/{passwd,group,shadow,gshadow,login.defs,nsswitch.conf,ld.so.cache} /run/etc
mkdir -p /run/etc/{systemd/system,profile.d}
cp /var/lib/dpkg/status /run/lib/dpkg
ln -s "$PWD/dist/cli/main.js" /run/bin/bpble
mount -t tmpfs tmp /tmp
mount --bind /run/etc /etc
mount --bind /run/lib /var/lib
mount --bind /run/bin /usr/local/bin

hw/setup.sh ipn:7.0
hw/setup.sh ipn:8.0
id=$(grep -o 'ipn:[0-9.]*' /etc/bpble/config.toml | head -1)
enabled=$(systemctl is-enabled bpble)
verify=$(systemd-analyze verify /etc/systemd/system/bpble.service 2>&1 || echo failed)
left() { { find /etc /var/lib -path '*bpble*' ! -type d -printf '%f\n'; } | xargs; }
hw/setup.sh --undo
hw/setup.sh --undo
undone=$(left)
hw/setup.sh --purge
purged=$(left; grep -h bpble /etc/passwd /etc/group || true)
echo "setup {\"id\":\"$id\",\"enabled\":\"$enabled\",\"verify\":\"$verify\",\"afterUndo\":\"$undone\",\"afterPurge\":\"$purged\"}"
