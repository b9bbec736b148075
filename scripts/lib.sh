# shellcheck shell=bash
# Sourced by the other scripts: where things are, and how missing tools are installed.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cache=${POSTCLICK_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/postclick}
export root cache

say() { printf '%s\n' "$*" >&2; }
fail() { say "error: $*"; exit 1; }
have() { command -v "$1" >/dev/null 2>&1; }

# Installs Debian packages where that needs no password, and otherwise names them and stops.
install_packages() {
  (($#)) || return 0
  local as_root=()
  have apt-get || fail "install your system's equivalent of these Debian packages, then run this again: $*"
  if ((EUID != 0)); then
    sudo -n true 2>/dev/null || fail "run this, then try again: sudo apt-get install $*"
    as_root=(sudo)
  fi
  say "Installing $*"
  "${as_root[@]}" apt-get update -qq >&2
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@" >/dev/null
}

# Puts a cached Python environment with the packages of a requirements file first on the PATH.
use_python() {
  local requirements=$1 environment
  environment=$cache/python-$(cksum <"$requirements" | cut -d' ' -f1)
  if [[ ! -f $environment/ready ]]; then
    python3 -c 'import ensurepip' 2>/dev/null || install_packages python3-venv
    say "Installing the Python packages of $requirements into $environment"
    python3 -m venv "$environment"
    "$environment/bin/pip" install --quiet --disable-pip-version-check -r "$requirements" >&2
    touch "$environment/ready"
  fi
  PATH=$environment/bin:$PATH
}

# Puts a cached environment with these packages of conda-forge first on the PATH. The first argument names it.
use_conda() {
  local environment=$cache/$1
  shift
  if [[ ! -d $environment/bin ]]; then
    have micromamba || fail "install micromamba, so that this script can install $*"
    say "Installing $* into $environment"
    micromamba create --quiet --yes --prefix "$environment" --channel conda-forge "$@" >&2
  fi
  PATH=$environment/bin:$PATH
}

# What the `mpi` feature is built and run with.
need_mpi() {
  { have mpicc && have mpirun; } || install_packages libopenmpi-dev openmpi-bin
}

# Prints the process id in a file, if that process is still the one whose arguments have this text.
process_with() {
  local pid
  pid=$(cat "$1" 2>/dev/null) || return 1
  [[ $(ps -ww -o args= -p "$pid" 2>/dev/null) == *"$2"* ]] && echo "$pid"
}

# Stops the process whose id the given command prints, and kills it if that takes half a minute.
stop_process() {
  local pid
  pid=$("$@") || return 0
  kill "$pid"
  for _ in $(seq 300); do
    "$@" >/dev/null || return 0
    sleep 0.1
  done
  kill -9 "$pid"
}
