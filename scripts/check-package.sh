#!/usr/bin/env bash
# Installs the package outside the checkout as a user would, from `npm pack` and from a git URL (the last
# commit), and runs the main job with each install, and with one that had no compiler.
# Needs `node scripts/setup.js test` first.
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# With Node's own headers, node-gyp has nothing to download.
node_prefix=$(node -p 'path.resolve(process.execPath, "../..")')
if [ -f "$node_prefix/include/node/node.h" ]; then export npm_config_nodedir=$node_prefix; fi

# install_as NAME NPM_ARGUMENT...
install_as() {
  local name=$1 start=$SECONDS
  shift
  npm install --global --prefix "$work/$name" --loglevel=error --prefer-offline --allow-scripts=pkcs11js "$@"
  echo "The install \"$name\" took $((SECONDS - start)) s."
  mkdir "$work/$name/witness"
  cd "$work/$name/witness"
}

# From lib/, the script's imports resolve to the installed package.
check() {
  cp "$repo/scripts/check-installed.js" ../lib/check.mjs
  node ../lib/check.mjs "$PWD/../bin/cosigner" "$@"
}

(cd "$repo" && npm pack --loglevel=error --pack-destination "$work")
cd "$work"
install_as tarball "$work"/tlog-cosigner-*.tgz
check
install_as git --install-links "git+file://$repo"
check
CC=false CXX=false install_as no-compiler "$work"/tlog-cosigner-*.tgz
check --no-compiler
