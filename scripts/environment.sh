# Sourced by the other scripts. PYTHON chooses the interpreter that environments are built from.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# Only modules that are used get compiled, once, where pip would compile them all.
unset PYTHONDONTWRITEBYTECODE

# use_environment FOLDER PIP_ARGUMENTS...: build it if need be, and put it first on the PATH.
use_environment() {
    local folder="$root/$1" python="${PYTHON:-python3}" stamp
    shift
    stamp="$folder/installed-$({ echo "$@"; cat "$root"/pyproject.toml "$root"/scripts/*.txt; } | cksum | cut -d' ' -f1)"
    if [ ! -e "$stamp" ]; then
        "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11) and "torchsfp needs Python 3.11 or later; set PYTHON to one")'
        echo "Installing into $folder; this takes a few minutes, once." >&2
        [ -x "$folder/bin/pip" ] || "$python" -m venv "$folder"
        (cd "$root" && "$folder/bin/pip" install --quiet --disable-pip-version-check --no-compile "$@")
        touch "$stamp"
    fi
    export PATH="$folder/bin:$PATH"
}
