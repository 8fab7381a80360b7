# Makes $1/parts: a kernel, an initrd that mounts the virtio disk, and the disk's first files.
cd "$1"
kernel=$(apt-cache show --no-all-versions linux-image-cloud-amd64 | sed -n 's/^Depends: \(linux-image-[^ ,]*\).*/\1/p')
apt-get download -qq "${kernel:?apt knows no cloud kernel}" busybox-static
mkdir unpacked
dpkg-deb --fsys-tarfile linux-image-*.deb | tar -x -C unpacked --wildcards '*/vmlinuz-*' '*/drivers/virtio/*' '*/virtio_blk.ko*'
dpkg-deb -x busybox-static_*.deb unpacked
busybox=$PWD/$(find unpacked -type f -path '*/bin/busybox')
image=$(find unpacked -type f -name 'vmlinuz-*')

modules=early/lib/modules/${image##*/vmlinuz-}
mkdir -p "$modules" early/dev early/disk parts/root
find unpacked -name '*.ko*' -exec cp {} "$modules" \;
cp "$busybox" early/busybox
cat >early/init <<'END'
#!/busybox sh
/busybox depmod
/busybox modprobe -a virtio_pci virtio_blk
/busybox mount -t devtmpfs dev /dev
/busybox mount -t ext4 -o noatime /dev/vda /disk
exec /busybox switch_root /disk /etc/start
END
chmod +x early/init
(cd early && find . | "$busybox" cpio -o -H newc -R 0:0) >parts/initrd
cp "$image" parts/kernel

cd parts/root
mkdir bin dev etc home proc sys tmp usr
cp "$busybox" bin/
for program in $("$busybox" --list); do
	[ "$program" = busybox ] || ln -s busybox "bin/$program"
done
cat >etc/start <<'END'
#!/bin/sh
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
cd /home
while :; do HOME=/home setsid sh -c 'exec sh -i </dev/ttyS0 >/dev/ttyS0 2>&1'; done
END
chmod +x etc/start
