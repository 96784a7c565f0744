#!/bin/sh
# Installs the programs that the tests run, where they are missing. Usage: install-tools.sh VENV
# What cannot be installed is named, and its tests skip. Under CI that is a failure.
set -u
venv=$(cd "$1" && pwd)
tests=$(dirname "$0")
PATH=$venv/bin:$PATH:/usr/sbin:/usr/local/sbin:/sbin

have() { command -v "$1" >/dev/null; }

absent_packages() {
    for pair in mosquitto:mosquitto ffmpeg:ffmpeg openssl:openssl ip:iproute2 systemd-analyze:systemd \
        cc:gcc node:nodejs npm:npm git:git; do
        have "${pair%:*}" || printf ' %s' "${pair#*:}"
    done
    have chromium || have chromium-browser || have google-chrome || printf ' chromium'
    if have dpkg && [ ! -e /usr/include/linux/videodev2.h ]; then printf ' libc6-dev'; fi
}

packages=$(absent_packages)
sudo=
[ "$(id -u)" = 0 ] || sudo="sudo -n"
if [ -n "$packages" ] && have apt-get && $sudo true 2>/dev/null; then
    echo "Installing system packages:$packages"
    apt="$sudo env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120"
    $apt update
    # If one name is unknown to this system, the others should still be installed.
    $apt install --no-install-recommends $packages >/dev/null ||
        for package in $packages; do $apt install --no-install-recommends "$package" >/dev/null; done
fi
absent=$(absent_packages)

# The RTSP server is not in Debian.
if ! have mediamtx && have micromamba; then
    echo "Installing mediamtx from conda-forge"
    micromamba create --quiet --yes --prefix "$venv/mediamtx" --override-channels --channel conda-forge mediamtx &&
        ln -sf ../mediamtx/bin/mediamtx "$venv/bin/mediamtx"
fi
have mediamtx || absent="$absent mediamtx"

# Unpacked and not installed, since Debian's package would start a server.
if ! have promtool && have apt-get; then
    echo "Unpacking Prometheus"
    mkdir -p "$venv/prometheus"
    (cd "$venv/prometheus" && { apt-get -qq download prometheus || { $sudo apt-get -qq update && apt-get -qq download prometheus; }; } &&
        dpkg -x prometheus_*.deb . && rm prometheus_*.deb && ln -sf ../prometheus/usr/bin/prometheus ../prometheus/usr/bin/promtool ../bin)
fi
have promtool || absent="$absent prometheus"

# An independent Sparkplug decoder, and an independent OPC UA server.
for pair in links:sparkplug-payload opcua:node-opcua; do
    folder=$tests/${pair%:*}
    if [ ! -d "$folder/node_modules/${pair#*:}" ] && have npm; then
        npm ci --ignore-scripts --no-audit --no-fund --loglevel=error --prefix "$folder"
    fi
    [ -d "$folder/node_modules/${pair#*:}" ] || absent="$absent ${pair#*:}"
done

[ -z "$absent" ] && exit
echo "Could not install:$absent. That takes apt-get as root; micromamba for mediamtx; npm for the Node packages." >&2
case ${CI:-} in "" | 0 | false | False) ;; *) exit 1 ;; esac
have mosquitto || echo "The embedded broker stands in for Mosquitto where it can." >&2
echo "Tests that need a missing part will skip." >&2
