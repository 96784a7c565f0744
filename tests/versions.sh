#!/bin/sh
# Runs the readers' tests at both ends of what pyproject.toml allows, without constraints.txt:
#   newest  the newest Python for which every dependency has a wheel, with the newest packages
#   lowest  the oldest Python, with each dependency at its lower bound
# Usage: versions.sh VENV [newest] [lowest]. VENV holds uv, and gets the other environments.
set -eu
venv=$(cd "$1" && pwd)
shift
cd "$(dirname "$0")/.."
uv=$venv/bin/uv
oldest=$(sed -n 's/^requires-python = ">=3\.\([0-9]*\)"$/\1/p' pyproject.toml)

has_wheels() {
    "$uv" pip compile --quiet --only-binary :all: --python-version "3.$1" pyproject.toml >/dev/null 2>&1
}

# Prints the path of Python 3.$1, which is installed if this system lacks it.
interpreter() {
    prefix=$venv/versions/python3.$1
    if "$uv" python find --system "3.$1" 2>/dev/null; then
        return
    elif command -v micromamba >/dev/null; then
        [ -d "$prefix" ] ||
            micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "python=3.$1" >&2
        echo "$prefix/bin/python"
    else
        "$uv" python install --no-bin "3.$1" >&2 && "$uv" python find --system "3.$1"
    fi
}

failed=
for end in ${*:-newest lowest}; do
    minor=$oldest resolution=lowest-direct
    if [ "$end" = newest ]; then
        resolution=highest
        # Packages of the stable ABI fit any later Python, so the search needs an end of its own.
        while [ "$minor" -lt 30 ] && has_wheels $((minor + 1)); do minor=$((minor + 1)); done
    fi
    python=$(interpreter "$minor")
    target=$venv/versions/$end
    "$uv" venv --quiet --clear --python "$python" "$target"
    "$uv" pip compile --quiet --only-binary :all: --python "$target/bin/python" --resolution "$resolution" \
        --no-annotate --no-header pyproject.toml >"$target/resolved.txt"
    "$uv" pip install --quiet --python "$target/bin/python" --requirement "$target/resolved.txt" --editable . \
        hypothesis psutil pytest scipy
    "$uv" pip install --quiet --python "$target/bin/python" --constraint "$target/resolved.txt" --only-binary :all: \
        --editable ".[genicam]" 2>/dev/null || echo "The extra genicam has no wheels for Python 3.$minor."
    echo "== $end: Python 3.$minor with $(tr '\n' ' ' <"$target/resolved.txt")"
    # Without CI, a test skips if it needs training or a missing program.
    CI= PATH=$PATH:$venv/bin "$target/bin/pytest" --quiet tests/sources ${PYTEST_ARGS:-} || failed="$failed $end"
done
[ -z "$failed" ] || { echo "Failed:$failed" >&2; exit 1; }
