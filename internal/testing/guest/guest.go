// Package guest builds a small real Linux guest from Debian's packages, and
// talks to its shell. It needs apt-get, dpkg-deb and mke2fs, and not root.
package guest

import (
	"context"
	"crypto/sha256"
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

//go:embed fetch.sh
var fetchScript string

// Append is the kernel command line. It puts the shell on the serial port, and
// clears freed memory, which then need not be stored.
const Append = "console=ttyS0 quiet init_on_free=1"

// A Guest is the paths of its files.
type Guest struct{ Kernel, Initrd, Disk string }

// Flags returns those of cfs vm create, but for the memory. 96M is enough.
func (g Guest) Flags() []string {
	return []string{"--disk", g.Disk, "--kernel", g.Kernel, "--initrd", g.Initrd, "--append", Append}
}

// Build writes a raw disk of a size such as "64M" into dir. Its /usr has copies
// of the given folders. The kernel is downloaded once, into the user's cache.
func Build(ctx context.Context, dir, size string, folders ...string) (Guest, error) {
	parts, err := fetch(ctx)
	if err != nil {
		return Guest{}, err
	}
	g := Guest{filepath.Join(parts, "kernel"), filepath.Join(parts, "initrd"), filepath.Join(dir, "disk.raw")}
	const script = `parts=$1 disk=$2 size=$3; shift 3
		root=$(mktemp -d); trap 'rm -rf "$root"' EXIT
		cp -R "$parts/root/." "$root"
		for folder; do cp -R "$folder" "$root/usr/"; done
		PATH=$PATH:/usr/sbin:/sbin mke2fs -q -t ext4 -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 -d "$root" "$disk" "$size"`
	return g, shell(ctx, "making the guest's disk", script, append([]string{parts, g.Disk, size}, folders...)...)
}

// fetch returns a folder with the kernel, the initrd and the root's files.
func fetch(ctx context.Context) (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	sum := sha256.Sum256([]byte(fetchScript))
	parts := filepath.Join(cache, "caravanfs-guest", fmt.Sprintf("%x", sum[:6]))
	if _, err := os.Stat(parts); err == nil {
		return parts, nil
	} else if err := os.MkdirAll(filepath.Dir(parts), 0o755); err != nil {
		return "", err
	}
	draft, err := os.MkdirTemp(filepath.Dir(parts), "draft-")
	if err != nil {
		return "", err
	}
	defer func() { _ = os.RemoveAll(draft) }()
	if err := shell(ctx, "fetching the guest's kernel (has apt-get update been run?)", fetchScript, draft); err != nil {
		return "", err
	}
	// Another process may have been quicker.
	_ = os.Rename(filepath.Join(draft, "parts"), parts)
	_, err = os.Stat(parts)
	return parts, err
}

func shell(ctx context.Context, doing, script string, args ...string) error {
	if said, err := exec.CommandContext(ctx, "sh", append([]string{"-euc", script, "guest"}, args...)...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", doing, err, said)
	}
	return nil
}
