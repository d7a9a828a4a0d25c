#!/usr/bin/env bash
# Sets bpble up as a service on Raspberry Pi OS or Debian. It is safe to run again.
#
#   sudo hw/setup.sh NODE_ID     set up, with an ID like ipn:1.0
#   sudo hw/setup.sh --undo      remove the service, and keep its bundles, keys and config
#   sudo hw/setup.sh --purge     remove those and its user too
set -euo pipefail

here=$(dirname "$(realpath "$0")")
unit=/etc/systemd/system/bpble.service
config=/etc/bpble/config.toml
profile=/etc/profile.d/bpble.sh
state=/var/lib/bpble

fail() { echo "setup.sh: $*" >&2; exit 1; }
# In a chroot or an image that is being built, there is no systemd to tell.
if_booted() { if [ -d /run/systemd/system ]; then "$@"; fi; }

undo() {
  if [ -f $unit ]; then
    if_booted systemctl stop bpble
    systemctl --quiet disable bpble
  fi
  rm -f $unit $profile
  if_booted systemctl daemon-reload
}

await_service() {
  for _ in {1..30}; do
    if "$1" status --dir $state >/dev/null 2>&1; then return; fi
    sleep 1
  done
  journalctl --quiet --unit bpble --lines 5 --output cat >&2 || true
  fail "the service is installed, but has not started; see: sudo bpble doctor --dir $state"
}

set_up() {
  local id=$1 found
  found=$(PATH=/usr/local/bin:/usr/bin command -v bpble) || fail 'install bpble for all users first, as the README says'
  case $(realpath "$found") in /home/* | /root/*) fail "$found leads into a home folder, which the service cannot read; install the tarball of \`npm pack\`" ;; esac
  PATH=/usr/local/bin:/usr/bin node -e 'process.exit(+(parseInt(process.versions.node) < 20))' 2>/dev/null ||
    fail 'the service needs Node.js 20 or later in /usr/local/bin or /usr/bin'
  [[ $id =~ ^(ipn:([0-9]{1,10}\.)?[1-9][0-9]{0,9}\.0|ipn:[1-9][0-9]{0,9}|dtn://[A-Za-z0-9._-]+/?)$ ]] || fail "\"$id\" is not a node ID; write one like ipn:1.0"

  dpkg -s bluez >/dev/null 2>&1 || { apt-get update -qq && apt-get install -y bluez; }
  id bpble >/dev/null 2>&1 || useradd --system --user-group --home-dir $state --shell /usr/sbin/nologin bpble
  if [ "${SUDO_USER:-root}" != root ]; then usermod -aG bpble,bluetooth "$SUDO_USER"; fi
  install -d -o bpble -g bpble -m 750 $state
  install -d /etc/bpble
  [ -f $config ] || sed "s|^id = \"[^\"]*\"|id = \"$id\"|" "$here/config.toml" >$config
  # It may come to hold keys. The link lets `bpble doctor` find it.
  chgrp bpble $config && chmod 640 $config
  [ -e $state/config.toml ] || ln -sfn $config $state/config.toml
  grep -qF "\"$id\"" $config || echo "$config is kept, with the ID that it has" >&2
  echo "export BPBLE_DIR=$state" >$profile
  install -m 644 "$here/bpble.service" $unit
  if command -v rfkill >/dev/null; then rfkill unblock bluetooth || true; fi
  if_booted systemctl daemon-reload
  systemctl --quiet enable bpble
  if_booted systemctl restart bpble
  if_booted await_service "$found"
  echo 'bpble is set up. Log in again, then run `bpble pair` on both nodes.'
}

[ $# = 1 ] || { sed -n '2,6s/^# \?//p' "$0" >&2; exit 2; }
[ "$(id -u)" = 0 ] || fail 'run this with sudo'
case $1 in
  --undo) undo; echo "The service is removed. $state and $config are kept." ;;
  --purge)
    undo
    rm -rf $state /etc/bpble
    if id bpble >/dev/null 2>&1; then userdel bpble; fi
    if getent group bpble >/dev/null; then groupdel bpble; fi
    echo 'The service, its bundles and its keys are removed.'
    ;;
  *) set_up "$1" ;;
esac
