package vm

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/caravanfs/caravanfs/client"
)

// A Design is what a new VM is made from.
type Design struct {
	Settings
	// Disk, Kernel and Initrd are paths on this host. The last two may be empty.
	Disk, Kernel, Initrd string
	// Progress is told how much of the disk has been copied.
	Progress func(done, total int64)
}

// Create makes a VM in a new or empty folder of a mount, given by its absolute
// path. If it fails it leaves nothing.
func Create(ctx context.Context, dir string, d Design) (err error) {
	if err := d.Check(); err != nil {
		return err
	}
	if _, _, err := client.Find(dir); err != nil {
		return err
	}
	var missing []string
	for at := dir; ; at = filepath.Dir(at) {
		if _, err := os.Lstat(at); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		missing = append(missing, at)
	}
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return explain(dir, err)
	}
	v, err := openFolder(ctx, dir)
	if err != nil {
		return explain(dir, err)
	}
	defer v.Close()
	if names, err := v.files.names("."); err != nil {
		return explain(dir, err)
	} else if len(names) > 0 || v.files.Mkdir(versionsDir, 0o777) != nil {
		return fmt.Errorf("%s: the folder is not empty; name a new one", dir)
	}
	if err = v.fill(ctx, d); err != nil {
		for _, name := range []string{settingsFile, kernelFile, initrdFile, versionsDir, workDir} {
			_ = v.files.RemoveAll(name)
		}
		for _, made := range missing {
			_ = os.Remove(made)
		}
	}
	return explain(dir, err)
}

func (v *VM) fill(ctx context.Context, d Design) error {
	if err := v.files.MkdirAll(v.work(), 0o777); err != nil {
		return err
	}
	for _, file := range []struct {
		from, to string
		put      func(context.Context, *os.File, *os.File, func(done, total int64)) error
	}{{d.Kernel, kernelFile, copySparse}, {d.Initrd, initrdFile, copySparse}, {d.Disk, v.work(diskFile), importDisk}} {
		if file.from == "" {
			continue
		}
		source, err := openImage(file.from)
		if err != nil {
			return err
		}
		err = v.files.create(file.to, func(f *os.File) error { return file.put(ctx, f, source, d.Progress) })
		if _ = source.Close(); err != nil {
			return err
		}
	}
	if err := v.seal(ctx, v.next(Created, "", 0)); err != nil {
		return err
	}
	if _, err := v.publish(false); err != nil {
		return err
	}
	// The folder is a VM only once it has this file.
	if err := v.files.write(settingsFile, encode(settingsDocument{header{settingsFormat, formatVersion}, d.Settings})); err != nil {
		return err
	}
	return v.files.sync()
}

func openImage(name string) (*os.File, error) {
	name, err := filepath.Abs(name)
	if err != nil {
		return nil, err
	}
	if info, err := os.Stat(name); err != nil {
		return nil, err
	} else if !info.Mode().IsRegular() || info.Size() == 0 {
		return nil, inFile(name, errors.New("it is empty, or not a plain file"), "name an image")
	}
	return os.Open(name)
}
