#!/usr/bin/env bash
# Installs the package outside the checkout as a user would, from `npm pack` and from a git URL (the last
# commit), and runs the main job with each install. Needs `node scripts/setup.js test` first.
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# The addons are compiled several times here: download nothing, and skip minutes of optimisation.
export npm_config_build_from_source=true CFLAGS=-O0 CXXFLAGS=-O0 JOBS=max
node_prefix=$(node -p 'path.resolve(process.execPath, "../..")')
if [ -f "$node_prefix/include/node/node.h" ]; then export npm_config_nodedir=$node_prefix; fi

# check NAME NPM_ARGUMENT...
check() {
  local prefix=$work/$1
  echo "Installing from $1"
  shift
  npm install --global --prefix "$prefix" --loglevel=error --prefer-offline \
    --allow-scripts=better-sqlite3,pkcs11js "$@"
  # From lib/, the script's imports resolve to the installed package.
  cp "$repo/scripts/check-installed.js" "$prefix/lib/check.mjs"
  mkdir "$prefix/witness"
  (cd "$prefix/witness" && node ../lib/check.mjs "$prefix/bin/cosigner")
}

(cd "$repo" && npm pack --loglevel=error --pack-destination "$work")
cd "$work"
check tarball ./tlog-cosigner-*.tgz
check git --install-links "git+file://$repo"
