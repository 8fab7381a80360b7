# Furnishes the folder $root as the disk of the machine $name, plugs it into the
# network $lan, and becomes the shell of the user $uid there.
root=$1 name=$2 address=$3 lan=$4 uid=$5 home=$6 programs=$7

# A mount namespace would copy the mounts of other tests, and so delay their unmounting.
mount --bind "$root" "$root"
cd "$root"
mkdir -p etc proc dev srv media opt/bin ".$home"
mkdir -m 1777 tmp
for folder in usr bin sbin lib lib64 etc/alternatives; do
	if [ -L "/$folder" ]; then
		cp -P "/$folder" "$folder"
	elif [ -d "/$folder" ]; then
		mkdir "$folder"
		mount --bind -o ro "/$folder" "$folder"
	fi
done
mount --bind -o ro "$programs" opt/bin
mount -t proc proc proc
mount -t tmpfs -o mode=755 tmpfs dev
mknod -m 666 dev/null c 1 3
mknod -m 666 dev/zero c 1 5
mknod -m 666 dev/urandom c 1 9
mknod -m 666 dev/fuse c 10 229
ln -s /proc/self/fd dev/fd
ln -s /proc/self/mounts etc/mtab
cp /etc/passwd /etc/group /etc/ld.so.cache etc
chown "$uid:$uid" ".$home"

echo "$name" >/proc/sys/kernel/hostname
ip -batch - <<END
link add name eth0 type veth peer name $name netns $lan
address add $address/24 dev eth0
link set dev eth0 up
link set dev lo up
END
nsenter --net="$lan" ip link set dev "$name" master lan up

exec chroot --userspec="$uid:$uid" --groups="$uid" . env -i -C "$home" \
	HOME="$home" PATH=/opt/bin:/usr/bin:/bin GORACE="$GORACE" bash
