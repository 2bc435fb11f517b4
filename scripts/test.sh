#!/usr/bin/env bash
# Run the tests. --quick leaves out those marked slow. Other arguments go to pytest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
bash scripts/setup.sh dev
if [ "${1:-}" = --quick ]; then
  set -- -m "not slow" "${@:2}"
fi
export MALLOC_TOP_PAD_=$((64 << 20)) # else glibc returns each large array to the system, and asks for it again
export PYTHONPATH="$PWD/tests/startup${PYTHONPATH:+:$PYTHONPATH}"
exec .venv/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
