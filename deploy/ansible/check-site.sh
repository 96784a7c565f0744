#!/bin/sh
# Checks a host's new settings and bundles, laid over a copy of its /etc/blast-monitor. The real files are not changed.
# Usage: check-site.sh NEW_FILES ROOT CAMERA...      ROOT is empty, unless the agent is installed under a folder
set -eu
new=$1 root=$2
shift 2
etc=$root/etc/blast-monitor
[ -d "$etc" ] || { echo "error: blast-monitor is not installed here; give blast_installer." >&2 && exit 2; }

# The copy lies beside the real folder, so that a relative path such as ../x leads to the same place.
draft=$(mktemp -d "$etc.XXXXXX")
trap 'rm -rf "$draft"' EXIT
cp -a "$etc/." "$draft"
chmod -R u=rwX,g=rX,o= "$new"
chgrp -R --reference="$etc" "$new"
cp -a "$new/." "$draft"

as_service=''
[ -n "$root" ] || as_service='runuser -u blast --'
cd /
for camera in "$@"; do
    sed -i "s|$etc/|$draft/|g" "$draft/$camera.yaml"
    STATE_DIRECTORY=$root/var/lib/blast-monitor/$camera \
        $as_service "$root/usr/local/bin/blast-agent" check --files-only --config "$draft/$camera.yaml"
done
