// Package vm suspends a virtual machine on one host and resumes it on another.
// It uses a mount as an ordinary folder, plus a few calls to its daemon.
//
// A VM's folder comes from a shared volume, so all in it is data: nothing there
// names a file, a program or an option. A version is a folder that never
// changes. It is made as a host's working copy and then renamed, and its
// manifest names the content of its parts, so that a mixture is never resumed.
package vm

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"syscall"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
)

// The names in a VM's folder.
const (
	settingsFile = "cfs-vm.json"
	kernelFile   = "kernel"
	initrdFile   = "initrd"
	checkoutLink = "checkout"
	versionsDir  = "versions"
	workDir      = "work"
)

// A VM is a folder in a mount, held open. It is for one goroutine.
type VM struct {
	// Dir is the folder's absolute path.
	Dir string

	mount  *client.Control
	status api.Status
	files  folder
	// within is the folder's path in the volume, and inode its number on every host.
	within string
	inode  uint64
	host   host
}

// Open opens the VM in a folder.
func Open(ctx context.Context, dir string) (*VM, error) {
	v, err := openFolder(ctx, dir)
	if err == nil {
		if _, err = v.files.Lstat(settingsFile); err != nil {
			v.Close()
		}
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s: there is no VM there; see cfs vm list, or make one with cfs vm create", dir)
	} else if err != nil {
		return nil, explain(dir, err)
	}
	return v, nil
}

func openFolder(ctx context.Context, dir string) (v *VM, err error) {
	v = new(VM)
	if v.Dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	if v.Dir, err = filepath.EvalSymlinks(v.Dir); err != nil {
		return nil, err
	}
	if v.mount, v.within, err = client.Find(v.Dir); errors.Is(err, client.ErrNotMounted) {
		return nil, errors.New("it is a link that leads out of the mount; name the VM's folder")
	} else if err != nil {
		return nil, err
	}
	if v.status, err = control.Status(ctx, v.mount); err != nil {
		return nil, err
	}
	info, err := os.Stat(v.Dir)
	if err != nil {
		return nil, err
	} else if !info.IsDir() {
		return nil, errors.New("it is a file; name the VM's folder")
	}
	v.inode = inodeOf(info)
	if v.host, err = openHost(v.status, v.inode); err != nil {
		return nil, err
	}
	v.files.Root, err = os.OpenRoot(v.Dir)
	return v, err
}

// Close lets go of the folder.
func (v *VM) Close() { _ = v.files.Close() }

func inodeOf(info fs.FileInfo) uint64 { return info.Sys().(*syscall.Stat_t).Ino }

// inVolume is the path by which the daemon knows a name in the folder.
func (v *VM) inVolume(name ...string) string { return path.Join(v.within, path.Join(name...)) }

// follow finds the folder again if it has been moved.
func (v *VM) follow(ctx context.Context) error {
	if info, err := os.Stat(v.Dir); err == nil && inodeOf(info) == v.inode {
		return nil
	}
	within, err := control.PathOf(ctx, v.mount, v.inode)
	if err != nil {
		return fmt.Errorf("the VM's folder is gone: %w", err)
	}
	v.within, v.Dir = within, filepath.Join(v.mount.MountPoint(), within)
	return nil
}

// explain names the VM in an error, and leaves system calls out of it.
func explain(dir string, err error) error {
	if failed, ok := err.(*fs.PathError); ok { //nolint:errorlint // a wrapped one has its explanation
		if err = failed.Err; filepath.IsAbs(failed.Path) {
			dir = failed.Path
		} else {
			dir = filepath.Join(dir, failed.Path)
		}
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, syscall.EHOSTDOWN):
		return fmt.Errorf("%s: it is not cached, and the server is out of reach; reconnect, or include a device that has it with cfs lka", dir)
	case errors.Is(err, syscall.ENOTCONN):
		err = client.ErrDead
	}
	return fmt.Errorf("%s: %w", dir, err)
}
