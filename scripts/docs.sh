#!/usr/bin/env bash
# Build the documentation site into build/site. Any warning is an error. Arguments go to Sphinx.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
bash scripts/setup.sh dev
.venv/bin/python -m sphinx --builder html --fail-on-warning --fresh-env --quiet "$@" docs build/site
echo "Open build/site/index.html."
