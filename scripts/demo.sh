#!/usr/bin/env bash
# Train two agents, score them and draw their curves. Arguments go to `d2d-gym demo`.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
bash "$root/scripts/setup.sh" train
exec "$root/.venv/bin/d2d-gym" demo "$@"
