// Package client puts a venus.Venus on a mount point through FUSE, and lets
// other processes control it through a socket. It makes no policy.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/caravanfs/caravanfs/client/internal/adapter"
	"github.com/caravanfs/caravanfs/client/internal/mounts"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/control/socket"
	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/venus"
)

// Options describe a mount.
type Options struct {
	venus.Options
	MountPoint string
	// AllowOther lets other users in, subject to the files' permissions.
	AllowOther bool
	// Privileged honours set-id bits and device nodes. Only root may ask for it.
	Privileged bool
	// ReadOnly refuses changes, whatever the user's right. Work that is pending is still sent.
	ReadOnly bool
	// NonEmpty allows a mount point that has files of its own, which the mount hides.
	NonEmpty bool
	// Layer, if set, stands between the kernel and the mount's files.
	Layer Layer
}

// A Layer wraps a mount's file system, and may offer control calls of its own. Its context ends with the mount.
type Layer func(ctx context.Context, files fuse.RawFileSystem, v *venus.Venus, calls *socket.Server) fuse.RawFileSystem

// lastUpload is how long an unmount waits for pending work to go, if it is going.
const lastUpload = 3 * time.Second

// A daemon is one running mount.
type daemon struct {
	venus  *venus.Venus
	server *fuse.Server
	mount  mounts.Mount
	calls  socket.Server
	// socket is where calls are answered. It is final once announced is closed.
	socket    string
	announced chan struct{}
	// released is closed when the kernel lets go, and dismissed on request.
	released, dismissed chan struct{}
	dismiss             sync.Once
	// unmounting is held by a request to unmount, which must get its answer.
	unmounting sync.Mutex
	// finish runs once the kernel has let go, and returns the last status.
	finish func() (api.Status, error)
}

// Serve mounts, calls ready once the mount answers, and returns when it has
// been unmounted and the cache is closed. When ctx ends it unmounts, even if
// programs are still using the mount.
func Serve(ctx context.Context, o Options, ready func()) error {
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	if err := o.check(); err != nil {
		return err
	}
	v, err := venus.Open(ctx, o.Options)
	if err != nil {
		return err
	}
	d := &daemon{venus: v, announced: make(chan struct{}), released: make(chan struct{}), dismissed: make(chan struct{})}
	watching, stopWatching := context.WithCancel(context.Background())
	defer stopWatching()
	d.finish = sync.OnceValues(func() (api.Status, error) {
		stopWatching()
		if s := v.Status(); s.Connected && s.Problem == "" && (s.Pending > 0 || s.Golden.Files > 0) {
			ctx, cancel := context.WithTimeout(context.Background(), lastUpload)
			defer cancel()
			_ = v.Sync(ctx) // the status tells what is left
		}
		return v.Status(), v.Close()
	})
	defer d.calls.Close()
	control.Calls.Offer(&d.calls, v)
	daemonCalls.Offer(&d.calls, d)
	if err = d.attach(watching, o); err == nil {
		err = d.serve(ctx, ready)
	}
	_, closeErr := d.finish()
	// With a million files in its cache, the kernel takes seconds more after it has let go.
	d.unmounting.Lock()
	defer d.unmounting.Unlock()
	return cmp.Or(err, closeErr)
}

// check finds what would make mounting fail obscurely, and clears a dead mount away.
func (o *Options) check() (err error) {
	if o.MountPoint, err = filepath.Abs(o.MountPoint); err != nil {
		return err
	}
	o.MountPoint = mounts.Resolve(o.MountPoint)
	if err := o.checkMountPoint(); err != nil {
		return err
	}
	if err := CheckFUSE(); err != nil || os.Geteuid() == 0 {
		return err
	}
	if o.Privileged {
		return errors.New("only root may honour set-id bits and device nodes; leave out --privileged")
	}
	if config, _ := os.ReadFile("/etc/fuse.conf"); o.AllowOther && !strings.Contains("\n"+string(config), "\nuser_allow_other") {
		return errors.New("--allow-other needs the line user_allow_other in /etc/fuse.conf")
	}
	return nil
}

// CheckFUSE says why this user cannot mount on this machine, if so.
func CheckFUSE() error {
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if errors.Is(err, fs.ErrPermission) {
		return errors.New("/dev/fuse: this user may not open it; ask root to run chmod 666 /dev/fuse")
	} else if err != nil {
		return errors.New("/dev/fuse is missing; run modprobe fuse, or give the container that device")
	}
	if _ = device.Close(); os.Geteuid() != 0 {
		_, err = mounts.Helper()
	}
	return err
}

func (o *Options) checkMountPoint() error {
	for {
		m, within, found, err := mounts.Holding(o.MountPoint)
		if err != nil {
			return err
		} else if !found || within != "." {
			break
		} else if !m.Dead() {
			return fmt.Errorf("%s: already mounted; run cfs unmount first, or choose another folder", m.Point)
		} else if err := m.Detach(); err != nil {
			return err
		}
	}
	cache, err := filepath.Abs(o.CacheDir)
	if rel, _ := filepath.Rel(o.MountPoint, mounts.Resolve(cache)); err == nil && filepath.IsLocal(rel) {
		return fmt.Errorf("%s: the mount would hide its own cache; choose another --cache", o.MountPoint)
	}
	switch info, err := os.Stat(o.MountPoint); {
	case errors.Is(err, fs.ErrNotExist):
		return os.Mkdir(o.MountPoint, 0o755)
	case err != nil:
		return err
	case !info.IsDir():
		return fmt.Errorf("%s: a mount point must be a folder", o.MountPoint)
	case o.NonEmpty:
		return nil
	}
	return checkEmpty(o.MountPoint)
}

// checkEmpty guards files that were saved while nothing was mounted, which their owner takes to be in the volume.
func checkEmpty(folder string) error {
	dir, err := os.Open(folder)
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()
	if names, _ := dir.Readdirnames(1); len(names) > 0 {
		return fmt.Errorf("%s has files of its own, such as %q, which a mount would hide; move them away, or add --nonempty",
			folder, names[0])
	}
	return nil
}

// source is what the mount table shows.
func (o *Options) source() string {
	if o.VA != "" {
		return "va:" + o.VA
	}
	return strings.TrimSuffix(o.Address+"/"+o.Volume+"@"+o.Snapshot, "@")
}

func (d *daemon) attach(ctx context.Context, o Options) (err error) {
	var owner *fuse.Owner
	if os.Geteuid() != 0 {
		owner = &fuse.Owner{Uid: uint32(os.Geteuid()), Gid: uint32(os.Getegid())}
	}
	options := &fuse.MountOptions{
		Name: mounts.Name, FsName: strings.NewReplacer(",", "_", " ", "_", `\`, "_").Replace(o.source()),
		Options: []string{"default_permissions"}, AllowOther: o.AllowOther, DirectMount: os.Geteuid() == 0,
		MaxWrite: 1 << 20, MaxBackground: 64, DisableSplice: true,
		EnableSymlinkCaching: true, ExplicitDataCacheControl: true, ExtraCapabilities: adapter.Capabilities,
		Logger: slog.NewLogLogger(o.Logger.Handler(), slog.LevelDebug),
		// Going on could leave locks held for good. Dying leaves a trace in the log, and recovery does the rest.
		PanicHandler: func(cause any) fuse.Status { panic(cause) },
	}
	if o.ReadOnly || o.Snapshot != "" || d.venus.Right() < access.MayWrite {
		options.Options = append(options.Options, "ro")
	}
	if o.Privileged {
		options.Options = append(options.Options, "suid", "dev")
	}
	files := adapter.New(d.venus, owner, d.awaitSocket, o.Logger)
	var front fuse.RawFileSystem = files
	if o.Layer != nil {
		front = o.Layer(ctx, files, d.venus, &d.calls)
	}
	if d.server, err = fuse.NewServer(front, o.MountPoint, options); err != nil {
		return fmt.Errorf("%s: cannot mount (%s); it must be a folder that this user may write to", o.MountPoint, strings.TrimSpace(err.Error()))
	}
	files.Watch(ctx, d.server)
	d.mount = mounts.Mount{Point: o.MountPoint}
	return nil
}

func (d *daemon) serve(ctx context.Context, ready func()) error {
	go func() {
		d.server.Serve()
		close(d.released)
	}()
	if err := d.announce(); err != nil {
		return errors.Join(err, d.mount.Detach())
	}
	ready()
	select {
	case <-d.released:
		return nil
	case <-d.dismissed:
		return nil
	case <-ctx.Done():
		defer d.awaitRelease()
		// After a lazy unmount, another mount may have the mount point.
		if now, err := mounts.At(d.mount.Point); err == nil && now != d.mount {
			return nil
		}
		return d.mount.Detach()
	}
}

// awaitRelease lets the releases of the last files arrive. The kernel holds on
// for as long as a program uses the mount or a container has a copy of it.
func (d *daemon) awaitRelease() {
	select {
	case <-d.released:
	case <-time.After(time.Second):
	}
}

// announce starts to answer calls.
func (d *daemon) announce() error {
	defer close(d.announced)
	// The top folder's mode may keep even its owner out, and the mount is no worse for it.
	if err := d.server.WaitMount(); err != nil && !errors.Is(err, syscall.EACCES) {
		return err
	}
	m, err := mounts.At(d.mount.Point)
	if err != nil {
		return err
	}
	for _, path := range m.Sockets() {
		socket.RemoveIfDead(path)
	}
	d.mount, d.socket = m, m.NewSocket()
	return d.calls.Listen(d.socket)
}

// awaitSocket makes a command wait that comes between the mount and its announcement.
func (d *daemon) awaitSocket() string {
	<-d.announced
	return d.socket
}

// isMounted reports whether the mount still has its device number. The kernel forgets the top folder before it
// frees that number, whereas released is closed some time after.
func (d *daemon) isMounted(context.Context) (bool, error) {
	return d.server.InodeNotify(fuse.FUSE_ROOT_ID, -1, 0).Ok(), nil
}

func (d *daemon) unmount(context.Context) (api.Status, error) {
	d.unmounting.Lock()
	defer d.unmounting.Unlock()
	if err := d.mount.Unmount(); err != nil {
		return api.Status{}, fmt.Errorf("%s: it is in use; close the programs and shells that are in it (fuser -vm lists them)", d.mount.Point)
	}
	d.awaitRelease()
	d.dismiss.Do(func() { close(d.dismissed) })
	return d.finish()
}
