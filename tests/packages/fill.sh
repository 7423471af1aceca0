#!/bin/sh
# fill.sh ROOT DEB WORKLOADS KERNEL: puts what check.sh uses into a machine's root.
set -eu
root=$1 deb=$2 workloads=$3 to=$1/opt/check
rm -rf "$to"
mkdir -p "$to/dist" "$to/app/bin" "$to/app/tmp"
cp -r packaging tests/packages/check.sh "$to"
cp tests/packages/check.service "$root/etc/systemd/system"
cp "$(dirname "$deb")/prmm" "$to/dist"
find "$4" -name 'overlay.ko*' -exec cp {} "$to" \;

# The package, and the same under a later version.
dpkg-deb --raw-extract "$deb" "$to/package"
dpkg-deb -Znone --build "$to/package" "$to/first.deb" >/dev/null
sed -i 's/^Version: .*/&+1/' "$to/package/DEBIAN/control"
dpkg-deb -Znone --build "$to/package" "$to/second.deb" >/dev/null
rm -r "$to/package"

# An image's root, with a JVM and a static Go program, that knows nothing of prmm.
jlink --add-modules java.base --strip-debug --no-header-files --no-man-pages --output "$to/app/jre"
cp -r "$workloads/classes" "$to/app"
cp "$workloads/habits-current-stock" "$to/app/go"
cp /bin/busybox "$to/app/bin"
for name in sh sleep; do ln -s busybox "$to/app/bin/$name"; done
ldd "$to/app/jre/lib/server/libjvm.so" "$to/app/jre/lib/libjli.so" | grep '0x' | grep -o '/[^ ]*' | sort -u |
  xargs cp --parents --target-directory "$to/app"
cat >"$to/app/work" <<'END'
#!/bin/sh
here=${0%/*}
while echo work 20 1; do sleep 3; done | "$here/jre/bin/java" -XX:+UseSerialGC -XX:TieredStopAtLevel=1 -cp "$here/classes" Store
END
chmod -R a+rX "$to"
chmod +x "$to/app/work"
tar --create --file "$to/app.tar" --directory "$to/app" .
