// Package doctor looks for the usual faults in a machine's set-up. It changes nothing.
package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/net/logins"
	"github.com/caravanfs/caravanfs/internal/sys/homedir"
	"github.com/caravanfs/caravanfs/internal/sys/watchdog"
	"github.com/caravanfs/caravanfs/rpc"
)

// A Diagnosis is the result of one check. Its problem says what to do, and is empty if all is well.
type Diagnosis struct {
	Subject string `json:"subject"`
	Problem string `json:"problem,omitempty"`
}

// An examination gathers diagnoses.
type examination []Diagnosis

func (e *examination) note(subject string, problems ...error) {
	before := len(*e)
	for _, problem := range problems {
		if problem != nil {
			*e = append(*e, Diagnosis{subject, problem.Error()})
		}
	}
	if len(*e) == before {
		*e = append(*e, Diagnosis{Subject: subject})
	}
}

// Options widen or narrow an examination.
type Options struct {
	// Server is by default that of the last login, and KeyFile the key that is remembered for it.
	Server, KeyFile string
	// Mount, if set, is the only one to examine.
	Mount string
}

// patience is how long a check waits for a file or a daemon.
const patience = 10 * time.Second

var errStalled = errors.New("a file system does not answer; if that is a mount listed here, free it first")

// bounded makes a check that may meet a hung file system. If it stalls, the result is that problem with that subject.
func bounded(ctx context.Context, subject string, stalled error, check func(*examination)) examination {
	e, err := watchdog.Call[examination]{Limit: patience, Work: func(func()) (e examination) {
		check(&e)
		return e
	}}.Do(ctx)
	if errors.Is(err, watchdog.ErrStalled) {
		err = stalled
	}
	if err != nil {
		e.note(subject, err)
	}
	return e
}

// together makes checks at the same time, so that their waits do not add up, and keeps their order.
func together(checks ...func() examination) examination {
	var running sync.WaitGroup
	results := make([]examination, len(checks))
	for i, check := range checks {
		running.Go(func() { results[i] = check() })
	}
	running.Wait()
	return slices.Concat(results...)
}

// Examine checks FUSE, the disk under the caches, the remembered keys, a server and this user's mounts.
func Examine(ctx context.Context, o Options) (all []Diagnosis, faults int) {
	var e examination
	e.note("FUSE", client.CheckFUSE())
	e = append(e, together(
		func() examination { return bounded(ctx, "caches", errStalled, (*examination).caches) },
		func() examination {
			return bounded(ctx, "keys", errStalled, func(e *examination) { e.keys(o.KeyFile) })
		},
		func() examination { return examineServer(ctx, o.Server, o.KeyFile) },
		func() examination { return examineMounts(ctx, o.Mount) },
	)...)
	for _, d := range e {
		if d.Problem != "" {
			faults++
		}
	}
	return e, faults
}

func (e *examination) caches() {
	if caches, err := homedir.State(homedir.Caches); err != nil {
		e.note("caches", fmt.Errorf("%w; set it, or mount with --cache DIR", err))
	} else {
		e.note("caches in "+caches, checkCacheDisk(caches))
	}
	for _, old := range homedir.Disposable() {
		e.note("cache "+old, errors.New("cleaners may delete it, with any pending work; unmount it and mount it again"))
	}
}

// checkCacheDisk says why a folder, which need not exist yet, is no place for the only copy of someone's work.
func checkCacheDisk(dir string) error {
	const leastRoom = 256 << 20
	var disk unix.Statfs_t
	err := unix.Statfs(dir, &disk)
	if errors.Is(err, fs.ErrNotExist) && dir != filepath.Dir(dir) {
		return checkCacheDisk(filepath.Dir(dir))
	} else if err = cmp.Or(err, unix.Access(dir, unix.W_OK|unix.X_OK)); err != nil {
		return fmt.Errorf("%s: %w; mount with another --cache", dir, err)
	}
	switch uint32(disk.Type) {
	case unix.TMPFS_MAGIC, unix.RAMFS_MAGIC:
		return errors.New("the disk is only memory, so a restart loses pending work; mount with another --cache")
	case unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.CEPH_SUPER_MAGIC, unix.AFS_FS_MAGIC:
		return errors.New("the disk is on the network, so nothing works offline; mount with another --cache")
	}
	if room := int64(disk.Bavail) * int64(disk.Bsize); room < leastRoom {
		return fmt.Errorf("the disk has only %s free; make room, or mount with another --cache",
			humanize.Bytes(uint64(room)))
	}
	return nil
}

func (e *examination) keys(named string) {
	paths := logins.KeyFiles()
	if named != "" {
		paths = append(paths, named)
	}
	for _, path := range paths {
		_, err := rpc.LoadKey(path)
		if info, _ := os.Stat(path); err == nil && info != nil && info.Mode()&0o044 != 0 {
			err = errors.New("other users can read it; run chmod 600 on it")
		}
		e.note("key "+path, err)
	}
}

func examineServer(ctx context.Context, address, keyFile string) examination {
	var dialer rpc.Dialer
	// Only the files need a limit: the login has its own.
	e := bounded(ctx, "server", errStalled, func(e *examination) {
		address = cmp.Or(address, logins.Last())
		if address == "" {
			return
		}
		var err error
		dialer.Address, err = rpc.ParseAddresses(address)
		if err == nil {
			dialer.Key, err = logins.Key(dialer.Address, keyFile)
		}
		if err != nil {
			e.note("server "+address, err)
		}
	})
	if len(e) == 0 && address != "" {
		_, err := dialer.Login(ctx)
		e.note("server "+address, err)
	}
	return e
}

func examineMounts(ctx context.Context, only string) (e examination) {
	if only != "" {
		// Even to find the mount, a path in it may have to be followed.
		return bounded(ctx, "mount "+only, client.ErrHung, func(e *examination) {
			if c, _, err := client.Find(only); err != nil {
				e.note("mounts", err)
			} else {
				e.mount(ctx, c)
			}
		})
	}
	mine, err := client.Mine()
	if err != nil {
		e.note("mounts", err)
		return e
	}
	var checks []func() examination
	for _, c := range mine {
		checks = append(checks, func() examination {
			return bounded(ctx, "mount "+c.MountPoint(), client.ErrHung, func(e *examination) { e.mount(ctx, c) })
		})
	}
	return together(checks...)
}

func (e *examination) mount(ctx context.Context, c *client.Control) {
	s, err := control.Status(ctx, c)
	if err != nil {
		e.note("mount "+c.MountPoint(), err)
		return
	}
	e.note("mount "+c.MountPoint(), append(troubles(s), checkCacheDisk(s.CacheDir))...)
}

// troubles lists what will not pass by itself. Being offline does.
func troubles(s api.Status) (all []error) {
	if s.Problem != "" && (s.Refused || s.Connected && !s.Forked) {
		all = append(all, errors.New(s.Problem))
	}
	if s.CacheLost != "" {
		all = append(all, errors.New(CacheLoss(s)))
	}
	if s.Lacking.Files > 0 {
		all = append(all, fmt.Errorf("%s that this host keeps for the server, damaged or missing; see cfs status",
			count(s.Lacking.Files, "file version")))
	}
	if len(s.Rejected) > 0 {
		all = append(all, fmt.Errorf("%s rejected or lost by the server, such as %s; see cfs status",
			count(len(s.Rejected), "change"), s.Rejected[0].Path))
	}
	if s.Hoard.Absent > 0 {
		all = append(all, fmt.Errorf("%s that match nothing; see cfs hoard verify", count(s.Hoard.Absent, "hoard rule")))
	}
	if s.Disconnected {
		all = append(all, errors.New("it was told to work offline; run cfs reconnect"))
	}
	if len(s.Damaged) > 0 {
		all = append(all, fmt.Errorf("%s damaged on this disk; run cfs check", count(len(s.Damaged), "pending change")))
	}
	if s.Conflicts > 0 {
		all = append(all, fmt.Errorf("%s to settle; see cfs conflicts", count(s.Conflicts, "conflict")))
	}
	if s.CacheRoom == 0 {
		all = append(all, errors.New("the cache has no room for more changes; run cfs sync, or mount with a larger --cache-size"))
	}
	return all
}

// CacheLoss says what has become of a mount's cache, and which work that puts at risk.
func CacheLoss(s api.Status) string {
	if len(s.Lost) == 0 {
		return s.CacheLost
	}
	return fmt.Sprintf("%s. That affects %s, such as %s; cfs checkpointml saves what is left",
		s.CacheLost, count(len(s.Lost), "path"), s.Lost[0])
}

func count(n int, noun string) string { return english.Plural(n, noun, "") }
