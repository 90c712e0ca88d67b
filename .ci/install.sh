#!/usr/bin/env bash
# Installs the Debian packages that the tests need and the machine lacks.
set -euo pipefail
export DEBIAN_FRONTEND=noninteractive

missing=()
for package in redis-server postgresql mariadb-server chromium sqlite3-doc wget git make g++ python3; do
  [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
done

if ((${#missing[@]})) || ! command -v promtool >/dev/null; then
  apt-get update -qq
fi

if ((${#missing[@]})); then
  # Slim images tell dpkg to drop /usr/share/doc, which is all that sqlite3-doc holds.
  apt-get install -y -qq --no-install-recommends \
    -o 'Dpkg::Options::=--path-include=/usr/share/doc/sqlite3*' "${missing[@]}"
fi

if ! command -v promtool >/dev/null; then
  # Installing the package would start a Prometheus daemon, so take the one program out of it.
  download=$(mktemp -d)
  trap 'rm -rf "$download"' EXIT
  chown _apt "$download"
  cd "$download"
  # Debian 13 gave promtool a package of its own.
  if apt-cache show promtool 2>/dev/null | grep '^Package:' >/dev/null; then package=promtool; else package=prometheus; fi
  apt-get download -qq "$package"
  dpkg-deb --extract ./*.deb files
  install files/usr/bin/promtool /usr/local/bin/
fi
