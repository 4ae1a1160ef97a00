# Sourced by the other scripts: `install EXTRAS` sets up an environment with the project in it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

TORCH=2.13.0 # the version that the project is tested with
OLDEST_TRITON=3.6.0

install() {
    if [[ -z "${VIRTUAL_ENV:-}${CONDA_PREFIX:-}" ]]; then
        [[ -d .venv ]] || python3 -m venv .venv
        source .venv/bin/activate
    fi
    echo "Installing into $(python -c 'import sys; print(sys.prefix)')" >&2
    python -m pip install --quiet --disable-pip-version-check "torch==$TORCH" >&2
    python -m pip install --quiet --disable-pip-version-check --editable ".$1" >&2
}

run_tests() {
    OMP_NUM_THREADS=1 python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
}
