// Package demo shows lookaside at work on one machine: a real server and real
// mounts, with a simulated slow link between them.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

// Shape is the link that the demo simulates.
var Shape = testbed.Shape{Rate: 10 * testbed.Mbps, RoundTrip: 40 * time.Millisecond}

// A Demo is a server that holds a sample of a folder, and two devices.
type Demo struct {
	Sample Sample
	// Program is the cfs that runs the server and the mounts: this very one.
	Program string

	ctx     context.Context
	cluster *rig.Cluster
	server  *rig.Server
	link    *testbed.Link
	mount   *rig.Mount
}

// DefaultFolder picks a folder of real files that this machine has.
func DefaultFolder(ctx context.Context) string {
	candidates := []string{"/usr/include", "/usr/share/doc"}
	if root, err := exec.CommandContext(ctx, "go", "env", "GOROOT").Output(); err == nil {
		candidates = append([]string{strings.TrimSpace(string(root)) + "/src/runtime"}, candidates...)
	}
	for _, folder := range candidates {
		// Small systems keep these folders and leave them nearly empty.
		if entries, _ := os.ReadDir(folder); len(entries) >= 50 {
			return folder
		}
	}
	return "/usr/share"
}

// Start serves a sample of folder. The caller must Close the demo.
func Start(ctx context.Context, folder string) (*Demo, error) {
	root, err := realPath(folder)
	if err != nil {
		return nil, err
	}
	if _, err := os.ReadDir(root); err != nil {
		return nil, err
	}
	parent, err := scratchOutside(root)
	if err != nil {
		return nil, err
	}
	d := &Demo{ctx: ctx, Sample: Sample{Folder: root}}
	if d.Program, err = os.Executable(); err != nil {
		return nil, err
	}
	if d.cluster, err = rig.NewCluster(ctx, d.Program, parent); err != nil {
		return nil, err
	}
	if err := d.prepare(); err != nil {
		return nil, errors.Join(plain(err), d.Close())
	}
	return d, nil
}

func realPath(path string) (string, error) {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return "", err
	}
	if path, err = filepath.Abs(path); err != nil {
		return "", err
	}
	// The working directory's name may have links in it too.
	return filepath.EvalSymlinks(path)
}

func scratchOutside(root string) (string, error) {
	for _, candidate := range []string{os.TempDir(), "/var/tmp", "/dev/shm"} {
		if dir, err := realPath(candidate); err == nil {
			if inside, _ := filepath.Rel(root, dir); !filepath.IsLocal(inside) {
				return dir, nil
			}
		}
	}
	return "", fmt.Errorf("%s holds every temporary folder, and the demo does not write into it; name a folder inside it", root)
}

func (d *Demo) path(name string) string { return filepath.Join(d.cluster.Dir(), name) }

func (d *Demo) prepare() (err error) {
	if err := d.Sample.take(d.ctx, d.path(originalCopy), d.path(currentDevice), d.path(staleDevice)); err != nil {
		return err
	}
	if d.server, err = d.cluster.Serve("--import", d.path(originalCopy)); err != nil {
		return err
	}
	for _, device := range []string{currentDevice, staleDevice} {
		if _, err := d.server.Cfs("mkindex", d.path(device)); err != nil {
			return err
		}
	}
	d.link, err = d.cluster.Link(d.server.Addr, Shape)
	return err
}

// plain leaves only a child's own line of error: its command line means
// nothing to someone who did not type it.
func plain(err error) error {
	if failed, ok := errors.AsType[*rig.CommandError](err); ok && strings.HasPrefix(failed.Stderr, "cfs: ") {
		return errors.New(strings.TrimSpace(strings.TrimPrefix(failed.Stderr, "cfs: ")))
	}
	return err
}

// MountPoint is where the last scene left the volume mounted.
func (d *Demo) MountPoint() string { return d.mount.Dir }

// Close unmounts, stops the server and removes all that the demo made.
func (d *Demo) Close() error { return d.cluster.Close() }

// A Reading is what it cost to read the whole sample once.
type Reading struct {
	Name    string  `json:"name"`
	Seconds float64 `json:"seconds"`
	// LinkBytes counts both directions.
	LinkBytes   int64 `json:"link_bytes"`
	DeviceBytes int64 `json:"device_bytes"`
}

// A Scene is one way to read the sample.
type Scene struct {
	Name string
	demo *Demo
	// device is empty for none. A warm scene uses the last scene's mount.
	device string
	warm   bool
}

// Scenes returns the scenes in the order in which they must be played.
func (d *Demo) Scenes() []Scene {
	return []Scene{
		{Name: "with no device", demo: d},
		{Name: "with a stale device", demo: d, device: staleDevice},
		{Name: "with a current device", demo: d, device: currentDevice},
		{Name: "again, from the cache", demo: d, warm: true},
	}
}

// Play reads every file through a mount, and fails on any difference.
func (s Scene) Play() (Reading, error) {
	reading, err := s.play()
	// An interrupt kills the daemon, which then looks like a broken mount.
	return reading, cmp.Or(s.demo.ctx.Err(), plain(err))
}

func (s Scene) play() (Reading, error) {
	d := s.demo
	if d.mount != nil && !s.warm {
		if err := d.mount.Stop(); err != nil {
			return Reading{}, err
		}
	}
	traffic := d.link.Traffic().Total()
	if !s.warm {
		if err := d.mountAfresh(s.device); err != nil {
			return Reading{}, err
		}
	}
	before, err := d.mount.Status()
	if err != nil {
		return Reading{}, err
	}
	start := time.Now()
	if err := rig.CompareTrees(d.path(originalCopy), d.mount.Dir); err != nil {
		return Reading{}, err
	}
	reading := Reading{Name: s.Name, Seconds: time.Since(start).Seconds()}
	after, err := d.mount.Status()
	reading.LinkBytes = d.link.Traffic().Total() - traffic
	reading.DeviceBytes = after.BytesFromLookaside - before.BytesFromLookaside
	return reading, err
}

func (d *Demo) mountAfresh(device string) (err error) {
	d.mount, err = d.cluster.Mount(d.server, rig.MountOptions{Via: d.link, Name: "demo"})
	if err == nil && device != "" {
		_, err = d.mount.Run("lka", "+"+d.path(device))
	}
	return err
}
