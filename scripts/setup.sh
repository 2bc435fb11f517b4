#!/usr/bin/env bash
# Make .venv and install the project into it with the given extra, unless that is already done.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
extra=${1:-train}
python=${PYTHON:-python3}

stamp=".venv/.installed-$extra"
wanted="$PWD $(cat pyproject.toml constraints.txt | cksum)"
if [ -x .venv/bin/python ] && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]; then
  exit 0
fi

if [ ! -x .venv/bin/pip ]; then
  if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
    echo "error: $python is not Python 3.11 or newer. Name one, as in: PYTHON=python3.12 scripts/demo.sh" >&2
    exit 2
  fi
  "$python" -m venv .venv
fi
echo "Installing d2d-gym[$extra] into .venv, once. On Linux, torch's default build is a 3 GB download." >&2
install=(.venv/bin/python -m pip install)
pinned=("${install[@]}" --constraint constraints.txt)
if "${pinned[@]}" --only-binary torch torch; then
  install=("${pinned[@]}")
else
  echo "The torch of constraints.txt cannot be installed here; trying the range in pyproject.toml." >&2
fi
"${install[@]}" --editable ".[$extra]"
echo "$wanted" >"$stamp"
