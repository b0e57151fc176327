# Sourced by the other scripts. `use_environment EXTRAS` makes .venv, installs what is missing, and puts it on PATH.
root=$(cd "$(dirname "$0")/.." && pwd)

find_python() {
    for candidate in "${PYTHON:-python3}" python3.14 python3.13 python3.12 python3.11 python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "largecommot needs Python 3.11 or later. Install one, or set PYTHON to its path." >&2
    return 2
}

use_environment() {
    venv=$root/.venv
    stamp=$venv/installed-$({ echo "$root $1"; cat "$root/pyproject.toml"; } | cksum | cut -d ' ' -f 1)
    if [ ! -e "$stamp" ]; then
        echo "Installing largecommot${1:+[$1]} into $venv. This happens once." >&2
        if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
            python=$(find_python)
            "$python" -m venv --clear "$venv" >&2
        fi
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable "$root${1:+[$1]}" >&2
        touch "$stamp"
    fi
    PATH=$venv/bin:$PATH
}
