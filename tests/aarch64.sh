#!/bin/sh
# Makes DIRECTORY/python: Debian's Python for aarch64 under qemu-user, with this package and pytest.
# Usage, in the project's root: sh tests/aarch64.sh DIRECTORY
# It needs Debian's qemu-user and mmdebstrap, and changes nothing outside DIRECTORY.
set -eu
rm -rf "$1/root"
mkdir -p "$1"
directory=$(cd "$1" && pwd)
root=$directory/root

mmdebstrap --quiet --variant=extract --architectures=arm64 --skip=check/qemu \
    --include=python3.11,libpython3.11-stdlib,libstdc++6 bookworm "$root"
"${PYTHON:-python3}" -m pip install --quiet --no-compile --target "$root/packages" \
    --python-version 3.11 --only-binary :all: \
    --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 --platform manylinux2014_aarch64 \
    torch==2.9.1 ".[test]"

# With -0 this script is sys.executable, so the tests' own subprocesses are emulated too.
cat > "$directory/python" <<END
#!/bin/sh
export PYTHONHOME="$root/usr" PYTHONPATH="\${PYTHONPATH:+\$PYTHONPATH:}$root/packages"
exec qemu-aarch64 -cpu neoverse-n1 -L "$root" -0 "\$0" "$root/usr/bin/python3.11" "\$@"
END
chmod +x "$directory/python"
