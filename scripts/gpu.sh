#!/usr/bin/env bash
# Check and time the project on this machine's GPU, and write a report. It installs nothing. See --help.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"

if [[ -z "${PYTHON:-}${VIRTUAL_ENV:-}${CONDA_PREFIX:-}" && -x "$root/.venv/bin/python" ]]; then
    PYTHON="$root/.venv/bin/python"
fi
export PYTHONPATH="$root${PYTHONPATH:+:$PYTHONPATH}" # the checkout, whether or not the project is installed
exec "${PYTHON:-python3}" "$root/scripts/benchmarks/gpu_report.py" "$@"
