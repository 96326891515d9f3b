#!/bin/sh
# Builds dist/walctl, a single file that needs nothing beside it. Needs only Node and npm.
set -eu
cd "$(dirname "$0")"

TARGETS="linux-x64 linux-aarch64 linux-x64-musl linux-aarch64-musl darwin-x64 darwin-aarch64"
BUN=node_modules/.bin/bun
ENTRY_POINTS="main.ts src/source/remote/worker.ts"

usage() {
  cat <<END
Usage: ./compile.sh                  dist/walctl, compiled ahead of time for this machine
       ./compile.sh --jit            dist/walctl as bytecode: larger, and slower to start
       ./compile.sh --target T...    dist/walctl-T as bytecode, and dist/SHA256SUMS
       ./compile.sh --package        dist/package, the JavaScript and types that npm installs
T is "all", or any of: $TARGETS
END
}

refuse() {
  echo "compile.sh: $1" >&2
  usage >&2
  exit 2
}

# With ignore-scripts set, npm unpacks each runtime but leaves a stand-in where its command should be.
link_runtime() {
  command=node_modules/.bin/$1
  shift
  for program; do
    "$program" --version >/dev/null 2>&1 || continue
    ln -sf "../../$program" "$command"
    return
  done
}

link_runtimes() {
  link_runtime bun node_modules/@oven/bun-*/bin/bun
  link_runtime deno node_modules/@deno/*/deno
}

has_toolchain() {
  [ "$($BUN --version 2>/dev/null)" = "$version" ]
}

install_toolchain() {
  version=$(sed -n 's/^ *"bun": "\([0-9.]*\)".*/\1/p' package.json)
  has_toolchain || link_runtimes
  ! has_toolchain || return 0
  # Under `npm install -g` these settings are inherited, and would send the tools elsewhere.
  WALCTL_INSTALLING=1 npm ci --global=false --location=project --include=dev --include=optional \
    --dry-run=false --no-audit --no-fund >&2
  has_toolchain || link_runtimes
  has_toolchain && return
  echo "compile.sh: npm installed no Bun $version that runs on this machine" >&2
  exit 1
}

# Without the last three flags, the binary would run code named by ./bunfig.toml, read ./.env, and
# obey BUN_OPTIONS, whose --preload runs code too. Only Node needs koffi.
compile() {
  $BUN build --compile --format=esm --external=koffi $ENTRY_POINTS "$@" \
    --no-compile-autoload-bunfig --no-compile-autoload-dotenv --compile-exec-argv=--
}

compile_ahead() {
  compile --aot --trim-locales=en --no-compile-function-source "$@"
}

# The chunks lie in one directory, and look for the worker beside them.
compile_bytecode() {
  compile --bytecode --trim-locales=en --splitting --minify-syntax --minify-whitespace \
    --entry-naming='[name].[ext]' "$@"
}

# Takes the target's Bun from npm, where Bun itself would download it from elsewhere.
compile_for() {
  runtime=dist/runtimes/$1-$version
  if [ ! -d "$runtime" ]; then
    mkdir -p "$runtime.part"
    (cd "$runtime.part" && tar -xzf "$(npm pack --loglevel=error "@oven/bun-$1@$version")" && rm ./*.tgz)
    mv "$runtime.part" "$runtime"
  fi
  compile_bytecode --target="bun-$1" --compile-executable-path="$runtime/package/bin/bun" \
    --outfile "dist/walctl-$1"
}

write_sums() {
  if command -v sha256sum >/dev/null; then sum=sha256sum; else sum="shasum -a 256"; fi
  (cd dist && $sum walctl-* >SHA256SUMS && cat SHA256SUMS)
}

# The library's entry points, which deno.json lists.
library_entry_points() {
  $BUN --print 'Object.values(require("./deno.json").exports).join(" ")'
}

# An optional property may also be undefined. Under `exactOptionalPropertyTypes`, which `tsc --init`
# turns on, the declarations have to say so. A type of several lines ends at its own indentation.
allow_undefined() {
  find "$1" -name '*.d.ts' | while read -r file; do
    awk '{ match($0, /^ */); depth = RLENGTH }
      /^ +(readonly )?[A-Za-z0-9_]+\?: / { sub(/\?: /, "?: ("); optional[depth] = 1 }
      optional[depth] && /;$/ { sub(/;$/, ") | undefined;"); optional[depth] = 0 }
      { print }' "$file" >"$1/part" && mv "$1/part" "$file"
  done
}

# Deno and Node do not strip types under node_modules, so the package holds JavaScript. Each entry
# point keeps its path, and the chunks that they share lie at the top.
build_package() {
  rm -rf dist/package
  library=$(library_entry_points)
  $BUN build $ENTRY_POINTS $library --target=node --packages=external --keep-names --splitting --root=. \
    --entry-naming='[dir]/[name].js' --chunk-naming='[name]-[hash].js' --outdir dist/package >/dev/null
  starter=$(grep -l '"./worker.ts"' dist/package/*.js)
  sed 's|"./worker.ts"|"./src/source/remote/worker.js"|' "$starter" >dist/package/part
  mv dist/package/part "$starter"
  $BUN build src/io/real/node_version.ts --target=node --outdir dist/package >/dev/null
  for entry in $library; do
    built=dist/package/${entry%.ts}.js
    top=$(dirname "${entry#./}" | sed 's|[^/][^/]*|..|g')
    { echo "import \"$top/node_version.js\";" && cat "$built"; } >dist/package/part
    mv dist/package/part "$built"
  done
  $BUN build --library $library --root=src --outdir dist/package/types >dist/package/log 2>&1 ||
    { cat dist/package/log >&2 && exit 1; }
  rm dist/package/log
  find dist/package/types -type f ! -name '*.d.ts' -delete
  allow_undefined dist/package/types
}

# Bun's own install script may not have moved it out of the platform's package yet, or be about to.
compile_in_place() {
  BUN=bin/bun
  trap 'rm -f bin/bun bin/compiled' EXIT
  ln node_modules/@oven/bun-*/bin/bun $BUN 2>/dev/null || ln node_modules/bun/bin/bun.exe $BUN
  compile_ahead --outfile bin/compiled && bin/compiled --version && mv bin/compiled bin/walctl
}

# To install a git URL, npm runs `npm install` in a temporary clone. That inherits -g, and so leaves
# a link to the clone where the package is about to be unpacked; the clone is then deleted. Having
# bundleDependencies makes npm wait for us before it unpacks anything else there.
undo_link_to_clone() {
  link=${npm_config_global_prefix-}/lib/node_modules/walctl
  case $PWD in */_cacache/tmp/git-clone*) ;; *) return 0 ;; esac
  if [ -z "${_PACOTE_NO_PREPARE_-}" ] && [ -L "$link" ] && [ "$link" -ef . ]; then
    rm "$link" && mkdir "$link"
  fi
}

case "${1-}" in
  "")
    install_toolchain
    compile_ahead --outfile dist/walctl
    ;;
  --jit)
    install_toolchain
    compile_bytecode --outfile dist/walctl
    ;;
  --target)
    shift
    wanted=$*
    [ "$wanted" != all ] || wanted=$TARGETS
    [ -n "$wanted" ] || refuse "--target needs a target"
    for target in $wanted; do
      case " $TARGETS " in *" $target "*) ;; *) refuse "there is no target \"$target\"" ;; esac
    done
    install_toolchain
    for target in $wanted; do compile_for "$target"; done
    write_sums
    ;;
  --package)
    # npm runs this after an install, the one in install_toolchain included.
    [ -z "${WALCTL_INSTALLING-}" ] || exit 0
    install_toolchain
    build_package
    undo_link_to_clone
    ;;
  --installed)
    # npm's postinstall. If this fails, bin/walctl stays a script, which only starts more slowly.
    case "${npm_config_global-} $PWD" in "true "*/node_modules/*) compile_in_place || true ;; esac
    ;;
  -h | --help) usage ;;
  *) refuse "unknown argument \"$1\"" ;;
esac
