#!/bin/sh
# Runs packlens as the service's user does: service.sh run | keep-kernels | check [OPTION]...
#
# A cache that cannot be written, or that a power cut has torn, would cost minutes of compiling. So the compiled
# kernels are stored as one archive, which is only ever replaced whole, and are unpacked into memory at each
# start. That also works on a card that has filled up or gone read-only.
set -eu
root=${PACKLENS_ROOT:-}
archive=$root/var/cache/packlens/kernels.tar
export XDG_STATE_HOME="$root/var/lib" XDG_CACHE_HOME="$RUNTIME_DIRECTORY/cache" TMPDIR="$RUNTIME_DIRECTORY"
export NUMBA_CACHE_DIR="$XDG_CACHE_HOME/numba" PYTHONUNBUFFERED=1
packlens=$root/opt/packlens/venv/bin/packlens
pack=$root/etc/packlens/pack.toml

load_kernels() {
  mkdir -p "$XDG_CACHE_HOME"
  if [ -e "$archive" ] && ! tar --extract --file "$archive" --directory "$XDG_CACHE_HOME"; then
    echo "$archive is damaged, so the kernels are compiled again." >&2
    rm -rf "$XDG_CACHE_HOME"
  fi
}

keep_kernels() {
  # With no dates in it, the archive changes only when its content does, whatever the clock says.
  tar --create --file "$TMPDIR/kernels.tar" --sort=name --mtime=@1 --mode=u=rwX,go=rX --directory "$XDG_CACHE_HOME" .
  if ! cmp --silent "$TMPDIR/kernels.tar" "$archive"; then
    draft=$archive.$(basename "$RUNTIME_DIRECTORY" | cut -d. -f1)
    cp "$TMPDIR/kernels.tar" "$draft" && sync "$draft" && mv "$draft" "$archive"
  fi
  rm "$TMPDIR/kernels.tar"
}

case $1 in
run)
  load_kernels
  exec "$packlens" run --pack "$pack"
  ;;
keep-kernels)
  keep_kernels
  ;;
check)
  shift
  load_kernels
  status=0
  "$packlens" check --pack "$pack" "$@" || status=$?
  keep_kernels || echo "The compiled kernels could not be stored in $archive." >&2
  exit $status
  ;;
esac
