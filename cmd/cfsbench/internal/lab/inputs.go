package lab

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

var (
	// Current is the Linux tree that is served.
	Current = Input{"the current tree", func(l *Lab, _ *rig.Host) (string, error) { return l.Trees.Current, nil }}
	// Stale is an older version of Current.
	Stale = Input{"the stale tree", func(l *Lab, _ *rig.Host) (string, error) { return l.Trees.Stale, nil }}
	// Archive is a tar file of Current. It has no symbolic links, which rclone cannot make.
	Archive = scripted("an archive of the tree", Current, `find . ! -type l -print0 | tar --null --no-recursion -T - -cf "$MADE"`)
	// Kernel has only the folder kernel of Current.
	Kernel = scripted("the folder kernel", Current, `mkdir "$MADE"; cp -R kernel "$MADE"`)
	// Repository is Current as a git work tree in which one file is edited.
	Repository = scripted("a git repository of the tree", Current, `
		cp -R . "$MADE"; cd "$MADE"
		git init -q; git config gc.auto 0
		git -c core.bigFileThreshold=1 -c pack.compression=1 add -f .
		git -c user.name=cfsbench -c user.email=cfsbench@example.org commit -qm Linux
		echo >>Makefile`)
	// SparseImage is a folder with one file, image, of 20 GiB. A tenth is random bytes, and the rest holes.
	SparseImage = scripted("a sparse image", Current, `
		mkdir "$MADE"; cd "$MADE"; truncate -s 20G image
		for at in $(seq 0 1280 20479); do dd if=/dev/urandom of=image bs=1M seek=$at count=128 conv=notrunc status=none; done`)
)

// scripted makes an input by running, in the folder from, a script that creates $MADE.
func scripted(name string, from Input, script string) Input {
	return Input{name, func(l *Lab, host *rig.Host) (string, error) {
		dir, err := l.Path(from)
		if err != nil {
			return "", err
		}
		made := filepath.Join(host.Home, "made")
		host.Env = append(host.Env, "MADE="+made)
		_, err = host.Output(shell(host, dir, script))
		return made, err
	}}
}

// Index is an index of a folder, kept outside it.
func Index(of Input) Input {
	return Input{"an index of " + of.name, func(l *Lab, host *rig.Host) (string, error) {
		dir, err := l.Path(of)
		if err != nil {
			return "", err
		}
		index := filepath.Join(host.Home, "index")
		_, err = host.Cfs("mkindex", dir, "-o", index)
		return index, err
	}}
}

// slowKey is about as fast as the paper's USB key: 29 Mb/s, and 5 ms for a small file.
var slowKey = testbed.Shape{Rate: 30 * testbed.Mbps, RoundTrip: 2 * time.Millisecond}

// SlowIndex is an index of one folder of Current on a slow device: an uncached
// sshfs behind a link of its own.
func SlowIndex(folder string) Input {
	return Input{"a slow device with " + folder, func(l *Lab, host *rig.Host) (string, error) {
		tree, err := l.Path(Current)
		if err != nil {
			return "", err
		}
		device, err := l.newSession(Setup{})
		if err != nil {
			return "", err
		}
		device.Source = filepath.Join(tree, folder)
		if err := device.mountSFTP("-o", "direct_io"); err != nil {
			return "", err
		}
		index := filepath.Join(host.Home, "index")
		if _, err := host.Cfs("mkindex", device.Dir, "-o", index); err != nil {
			return "", err
		}
		return index, device.link.SetShape(slowKey)
	}}
}

// LargeName is the name of the one file in a Large input.
const LargeName = "large"

// Large is a folder with one file of random bytes.
func Large(size int64) Input {
	return Input{fmt.Sprintf("a file of %d bytes", size), func(_ *Lab, host *rig.Host) (string, error) {
		dir, err := mkdir(host, "made")
		if err != nil {
			return "", err
		}
		f, err := os.Create(filepath.Join(dir, LargeName))
		if err != nil {
			return "", err
		}
		_, err = io.CopyN(f, rand.Reader, size)
		return dir, errors.Join(err, f.Close())
	}}
}

// Many is a tree of small files that all differ, with perFolder to a folder.
func Many(files, perFolder int) Input {
	return Input{fmt.Sprintf("%d files, %d to a folder", files, perFolder), func(l *Lab, host *rig.Host) (string, error) {
		root, err := mkdir(host, "made")
		for i := 0; i < files && err == nil; i++ {
			folder := filepath.Join(root, fmt.Sprintf("folder%04d", i/perFolder))
			if i%perFolder == 0 {
				err = os.Mkdir(folder, 0o755)
			}
			content := fmt.Appendf(nil, "This is file number %d of %d.\n", i, files)
			err = errors.Join(err, l.Cluster.Err(), os.WriteFile(filepath.Join(folder, fmt.Sprintf("file%07d", i)), content, 0o644))
		}
		return root, err
	}}
}
