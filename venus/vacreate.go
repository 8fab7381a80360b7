package venus

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/internal/sys/atomicfile"
	"github.com/caravanfs/caravanfs/internal/sys/keyfile"
	"github.com/caravanfs/caravanfs/internal/sys/media"
)

// A VAKey opens the Virtual-A of a volume that has no server.
type VAKey struct{ key *va.Key }

// LoadVAKey reads the file that CreateVA wrote.
func LoadVAKey(path string) (*VAKey, error) {
	key, err := keyfile.Load(path, va.ParseKey)
	if err != nil {
		return nil, err
	}
	return &VAKey{key}, nil
}

// Fingerprint tells keys apart, and gives nothing away.
func (k *VAKey) Fingerprint() string { return k.key.Fingerprint() }

// CreateVA makes an empty volume that has no server, and a new file with its key.
func CreateVA(ctx context.Context, spec va.Spec, keyPath string) error {
	keyPath, err := filepath.Abs(keyPath)
	if err != nil {
		return err
	} else if media.Within(resolved(keyPath), resolved(spec.Device)) {
		return fmt.Errorf("%s: whoever found the device would find its key too; keep the key on the hosts", keyPath)
	} else if err := spec.Check(); err != nil {
		return err
	}
	key := va.NewKey()
	if err := writeNew(keyPath, key.Marshal()); errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and may be another volume's only key; name a new file", keyPath)
	} else if err != nil {
		return err
	}
	if err = createVA(ctx, va.Folders{}, spec, key); err != nil {
		_ = os.Remove(keyPath)
	}
	return err
}

func createVA(ctx context.Context, devices va.Devices, spec va.Spec, key *va.Key) error {
	root, err := spec.Root()
	if err != nil {
		return err
	}
	now := volume.TimeOf(time.Now())
	root.Top = volume.NewRoot(volume.Attrs{Mode: 0o755, UID: uint32(os.Getuid()), GID: uint32(os.Getgid()), Atime: now, Mtime: now})
	root.Head.Chain = root.Identity
	made, err := va.Create(ctx, devices, spec.Device, key, root)
	if err == nil {
		err = made.Close()
	}
	if err != nil {
		return fmt.Errorf("%s: %w", spec.Device, err)
	}
	return nil
}

// resolved follows the links in as much of a path as exists.
func resolved(path string) string {
	if whole, err := filepath.EvalSymlinks(path); err == nil {
		return whole
	} else if dir := filepath.Dir(path); dir != path {
		return filepath.Join(resolved(dir), filepath.Base(path))
	}
	return path
}

// writeNew makes a private file durably, unless its name is taken.
func writeNew(path string, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_ = f.Close()
	if err = atomicfile.Write(path, data, 0o600); err != nil {
		_ = os.Remove(path)
	}
	return err
}
