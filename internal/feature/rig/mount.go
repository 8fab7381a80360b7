package rig

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/lookaside/peer"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

// MountOptions vary a mount. The zero value mounts the default volume directly,
// as the administrator.
type MountOptions struct {
	// Via is the link to reach the server through.
	Via *testbed.Link
	// Network, unless nil, is the one that the host is in.
	Network *Network
	// Also has the addresses of further servers of the same store.
	Also []string
	// Volume is VOLUME or VOLUME@SNAPSHOT.
	Volume string
	// Key is the key file.
	Key string
	// Name labels the host. It is "host1", "host2" and so on unless set.
	Name string
	// Cache is the cache folder, if not a new one.
	Cache string
	// Flags are passed on to `cfs mount`.
	Flags []string
}

// A Mount is `cfs mount --foreground` on a host of its own. Its Process is the
// latest daemon. Changes to its fields apply at the next Start.
type Mount struct {
	*Host
	*Process
	// Dir is the mount point and Cache the cache folder.
	Dir, Cache string
	// Target is HOST:PORT[/VOLUME] or va:DEVICE.
	Target    string
	Key, Name string
	Flags     []string
}

// Mount mounts a volume of s on a new host.
func (c *Cluster) Mount(s *Server, options MountOptions) (*Mount, error) {
	target := s.Addr
	if options.Via != nil {
		target = options.Via.Addr()
	}
	target = strings.Join(append([]string{target}, options.Also...), ",")
	if options.Volume != "" {
		target += "/" + options.Volume
	}
	options.Key = cmp.Or(options.Key, s.Key)
	return c.mount(target, options)
}

// MountVA mounts the volume of the VA on a device, on a new host. The options must name its key.
func (c *Cluster) MountVA(device string, options MountOptions) (*Mount, error) {
	return c.mount("va:"+device, options)
}

func (c *Cluster) mount(target string, options MountOptions) (*Mount, error) {
	host, err := c.NewHost("host")
	if err != nil {
		return nil, err
	}
	host.Network = options.Network
	m := &Mount{
		Host: host, Dir: filepath.Join(host.Home, "mnt"), Cache: cmp.Or(options.Cache, filepath.Join(host.Home, "cache")),
		Target: target, Key: options.Key, Name: cmp.Or(options.Name, filepath.Base(host.Home)),
		Flags: options.Flags,
	}
	if err := os.Mkdir(m.Dir, 0o755); err != nil {
		return nil, err
	}
	return m, m.Start()
}

// Start mounts again after Stop or Kill, with the same cache, and waits until
// the mount answers. Kill leaves the mount point dead, as a crash does.
func (m *Mount) Start() error {
	args := []string{"mount", m.Target, m.Dir, "--foreground", "--key", m.Key, "--cache", m.Cache, "--host", m.Name}
	p, err := m.Spawn(m.Command("cfs", append(args, m.Flags...)...))
	if err != nil {
		return err
	}
	m.Process = p
	m.Host.cluster.watchLog(filepath.Join(m.Cache, "daemon.log"))
	return p.Await(func() bool {
		if !Mounted(m.Dir) {
			return false
		}
		_, err := m.Status()
		return err == nil
	})
}

// Stop runs `cfs unmount` and waits for the daemon to exit cleanly.
func (m *Mount) Stop() error {
	if _, err := m.Cfs("unmount", m.Dir); err != nil {
		return err
	}
	return m.Wait()
}

// Restart unmounts and mounts again.
func (m *Mount) Restart() error {
	if err := m.Stop(); err != nil {
		return err
	}
	return m.Start()
}

// Path returns the full path of a name in the mount.
func (m *Mount) Path(name string) string { return filepath.Join(m.Dir, name) }

// Run runs a cfs command about this mount, such as "sync" or "lka", "+DEVICE".
func (m *Mount) Run(args ...string) (string, error) {
	return m.Cfs(append(args[:len(args):len(args)], "--mount", m.Dir)...)
}

// Status returns what `cfs status --json` reports.
func (m *Mount) Status() (api.Status, error) { return reported[api.Status](m, "status") }

// Peers returns what `cfs peers --json` reports.
func (m *Mount) Peers() (peer.Report, error) { return reported[peer.Report](m, "peers") }

func reported[T api.Status | peer.Report](m *Mount, command string) (report T, err error) {
	text, err := m.Run(command, "--json")
	if err != nil {
		return report, err
	}
	if err := json.Unmarshal([]byte(text), &report); err != nil {
		return report, fmt.Errorf("cfs %s --json printed %q: %w", command, text, err)
	}
	return report, nil
}

// Mounted reports whether dir is on a FUSE file system that answers.
func Mounted(dir string) bool {
	var fs unix.Statfs_t
	return unix.Statfs(dir, &fs) == nil && fs.Type == unix.FUSE_SUPER_MAGIC
}
