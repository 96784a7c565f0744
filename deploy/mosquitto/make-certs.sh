#!/bin/sh
# A small private certificate authority, for a plant that has none. Files that exist are kept,
# so run it again to add a client; delete a .crt to renew it. Keep ca.key off the network.
set -eu
if [ $# -lt 2 ]; then
    echo "Usage: make-certs.sh FOLDER BROKER_NAME_OR_ADDRESS [CLIENT_NAME...]" >&2
    exit 2
fi
mkdir -p "$1"
cd "$1"
broker=$2
shift 2

# issue FILE COMMON_NAME [options of openssl req]
issue() {
    file=$1 name=$2
    shift 2
    [ ! -f "$file.crt" ] || return 0
    (umask 077 && openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out "$file.key")
    openssl req -x509 -config /dev/null -days 3650 -key "$file.key" -subj "/CN=$name" -out "$file.crt" \
        -addext subjectKeyIdentifier=hash "$@"
}

sign() {
    issue "$@" -CA ca.crt -CAkey ca.key -addext authorityKeyIdentifier=keyid \
        -addext basicConstraints=critical,CA:false -addext keyUsage=critical,digitalSignature
}

issue ca "blast-monitor authority" -addext basicConstraints=critical,CA:true -addext keyUsage=critical,keyCertSign,cRLSign
case $broker in
    *:*) kind=IP ;;
    *[!0-9.]*) kind=DNS ;;
    *) kind=IP ;;
esac
sign broker "$broker" -addext "subjectAltName=$kind:$broker" -addext extendedKeyUsage=serverAuth
for client in "$@"; do
    sign "$client" "$client" -addext extendedKeyUsage=clientAuth
done
