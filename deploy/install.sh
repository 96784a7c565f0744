#!/bin/sh
# Installs the agent from the wheels beside this script. It never uses the network.
set -eu
umask 022

usage() {
    cat <<END
Usage: install.sh [--python PROGRAM] [--root FOLDER]     install, upgrade or go back to this version
       install.sh --uninstall [--root FOLDER]            remove the program

Settings (/etc/blast-monitor) and state (/var/lib/blast-monitor) are always kept.
--root puts everything under FOLDER instead of /, to try the agent without changing the system.
END
}

fail() {
    echo "error: $*" >&2
    exit 2
}

root='' python='' action=install_release
while [ $# -gt 0 ]; do
    case $1 in
        --uninstall) action=uninstall ;;
        --root | --python)
            [ -n "${2-}" ] || fail "$1 needs a value; see --help."
            if [ "$1" = --root ]; then root=$(realpath -m -- "$2"); else python=$2; fi
            shift
            ;;
        -h | --help) usage && exit ;;
        *) fail "unknown option $1; see --help." ;;
    esac
    shift
done
root=${root%/}
here=$(dirname -- "$(realpath -- "$0")")
home=$root/opt/blast-monitor
unit=$root/etc/systemd/system/blast-agent@.service
users=$root/etc/sysusers.d/blast-monitor.conf
command=$root/usr/local/bin/blast-agent
[ -n "$root" ] || [ "$(id -u)" = 0 ] || fail "run this as root, or give --root FOLDER."

systemd() {
    if [ -d "$root/run/systemd/system" ]; then systemctl "$@"; fi
}

check_installer() {
    [ -f "$here/SHA256SUMS" ] || fail "$here is not an unpacked installer; make one with deploy/build_installer.py."
    (cd "$here" && sha256sum --check --quiet SHA256SUMS >&2) || fail "the installer is damaged; copy it again."
    read -r version wanted machine <"$here/TARGET"
    [ "$(uname -m)" = "$machine" ] ||
        fail "this installer is for $machine; build one with --machine $(uname -m)."
    [ -n "$python" ] || python=$(command -v "python$wanted" || echo python3)
    found=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])') ||
        fail "cannot run $python; install Python $wanted, or name it with --python."
    [ "$found" = "$wanted" ] ||
        fail "this installer is for Python $wanted, but $python is $found; name another with --python, or build an installer with --python-version $found."
}

# Installs the release in a folder of its own and runs its self-test. Nothing links to it yet, so a failure leaves the
# old release running.
build_release() {
    rm -rf "$release"
    trap 'rm -rf "$release"' EXIT
    trap 'exit 2' HUP INT TERM
    # pip runs from its own wheel, because Debian's python3 comes without it.
    set -- "$here"/wheels/pip-*.whl
    {
        "$python" -m venv --without-pip "$release" &&
            PIP_CONFIG_FILE=/dev/null "$release/bin/python" -I "$1/pip" install --isolated --quiet --no-index \
                --no-cache-dir --disable-pip-version-check "$here"/wheels/*.whl &&
            "$release/bin/blast-agent" selftest
    } >&2 || fail "the new version could not be installed (see above); the installed one is untouched."
    cp -R "$here/share" "$here/install.sh" "$here/LICENSES.txt" "$release"
    chmod -R a+rX "$release"
    sync -f "$release"
    touch "$release/complete"
    trap - EXIT
}

make_account() {
    install -D -m 644 "$release/share/systemd/blast-monitor.sysusers" "$users"
    if [ "$(id -u)" = 0 ]; then
        systemd-sysusers ${root:+"--root=$root"}
        user=$(awk -F: '$1 == "blast" { print $3 }' "$root/etc/passwd")
        group=$(awk -F: '$1 == "blast" { print $3 }' "$root/etc/group")
    fi
    [ -d "$root/etc/blast-monitor" ] || install -d -m 750 ${group:+-g "$group"} "$root/etc/blast-monitor"
    # The user blast owns the state folder, so that `check` and `bundle install` work before the first start.
    install -d ${user:+-o "$user"} ${group:+-g "$group"} "$root/var/lib/blast-monitor"
}

# Checks each running agent's settings and bundles with the new release. An agent keeps running on the files as it
# loaded them, so if they no longer load, the upgrade's restart would leave it down.
check_running_agents() {
    for name in $(systemd list-units --plain --no-legend --state=active 'blast-agent@*.service' | cut -d' ' -f1); do
        name=${name#blast-agent@}
        name=${name%.service}
        said=$(cd / && STATE_DIRECTORY=/var/lib/blast-monitor/$name runuser -u blast -- \
            "$release/bin/blast-agent" check --files-only --config "/etc/blast-monitor/$name.yaml" 2>&1) ||
            fail "version $version refuses the files of the running agent $name, so the installed one stays. Mend them, or stop that agent:
$said"
    done
}

install_release() {
    check_installer
    mkdir -p "$home/releases" || fail "cannot write in $home."
    exec 9<"$home"
    flock --nonblock 9 || fail "another installation is under way; wait for it."
    release=$home/releases/$version-$(sha256sum <"$here/SHA256SUMS" | cut -c1-8)
    previous=$(readlink "$home/current" || true)
    if [ -f "$release/complete" ] && "$release/bin/blast-agent" --version >/dev/null 2>&1; then
        [ "$previous" != "$release" ] || unchanged=yes
    else
        build_release
    fi
    make_account
    [ -n "$unchanged" ] || check_running_agents
    install -D -m 644 "$release/share/systemd/blast-agent@.service" "$unit"
    mkdir -p "$(dirname "$command")"
    ln -sfn "$home/current/bin/blast-agent" "$command"
    if [ -n "$unchanged" ]; then
        echo "blast-monitor $version is already installed."
        return
    fi
    ln -sfn "$release" "$home/next"
    mv -T "$home/next" "$home/current"
    systemd daemon-reload
    systemd try-restart 'blast-agent@*.service' 'blast-fleet*.service' ||
        fail "version $version is installed, but an agent did not restart; see journalctl -u 'blast-agent@*', or run the earlier installer to go back."
    for old in "$home"/releases/*; do
        [ "$old" = "$release" ] || [ "$old" = "$previous" ] || rm -rf "$old"
    done
    echo "Installed blast-monitor $version. $home/current/LICENSES.txt lists what it carries."
    [ -n "$previous" ] || cat <<END
Next, for each camera:
  1. echo '{source: /dev/video0, web: {}}' > $root/etc/blast-monitor/NAME.yaml
     That is enough: it learns from the first tracks. $home/current/share/configs has fuller examples.
  2. sudo -u blast blast-agent check --config $root/etc/blast-monitor/NAME.yaml
  3. systemctl enable --now blast-agent@NAME
  4. Open http://127.0.0.1:8750/
END
}

uninstall() {
    systemd stop 'blast-agent@*.service' 'blast-fleet*.service'
    rm -f "$unit" "$users" "$command" "$root"/etc/systemd/system/*.wants/blast-agent@*.service
    rm -f "$root"/etc/systemd/system/blast-fleet.service "$root"/etc/systemd/system/*.wants/blast-fleet.service
    rm -rf "$home"
    systemd daemon-reload
    echo "Removed blast-monitor. Kept: $root/etc/blast-monitor, $root/var/lib/blast-monitor and the user blast."
}

user='' group='' unchanged=''
"$action"
