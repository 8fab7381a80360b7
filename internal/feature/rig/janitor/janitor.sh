# Waits for the end of standard input, then kills the process group $1, and
# unmounts and removes everything in the folder $2.
group=$1 dir=$2
read -r _
kill -KILL "-$group"

mounts() {
	# The kernel writes a space as \040, and printf reads it as \0040.
	cut -d ' ' -f 2 /proc/self/mounts | sed 's/\\/\\0/g' | sort -r | while read -r escaped; do
		point=$(printf %b "$escaped")
		case $point in "$dir"/*) printf '%s\n' "$point" ;; esac
	done
}

# A process that is dying may still finish a mount or write a file.
for _ in 1 2 3 4 5 6 7 8 9 10; do
	mounts | while read -r point; do
		fusermount3 -uzq "$point" || umount -lc "$point"
	done
	if [ -z "$(mounts)" ]; then
		rm -rf --one-file-system "$dir" && exit 0
		find "$dir" -xdev -type d ! -perm -700 -exec chmod u+rwx {} \;
	fi
	sleep 0.2
done
exit 1
