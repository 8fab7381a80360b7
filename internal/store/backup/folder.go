package backup

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"

	"github.com/gofrs/flock"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/sys/atomicfile"
)

const (
	ownerFile    = "caravanfs-backup"
	lockFile     = "lock"
	packsDir     = "packs"
	manifestsDir = "backups"
	// tempPattern is also that of package atomicfile.
	tempPattern = ".caravanfs-*.tmp"
)

// A Folder holds the backups of one server. It is for one goroutine.
type Folder struct {
	dir   string
	lock  *flock.Flock
	packs *packs
	read  Verification
	// leastShare is the constant of that name, except in tests.
	leastShare int64
}

// Is reports whether dir looks like a folder of backups.
func Is(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, ownerFile))
	return err == nil
}

// Open opens a folder for reading, which needs no right to write to it, or else alone.
func Open(dir string, writing bool) (*Folder, error) {
	if _, err := readOwner(dir); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s holds no backups; name the folder that cfs backup wrote", dir)
	} else if err != nil && !errors.Is(err, kv.ErrDamaged) {
		return nil, err
	}
	f := &Folder{dir: dir, lock: flock.New(filepath.Join(dir, lockFile)), leastShare: leastShare}
	try := f.lock.TryRLock
	if writing {
		try = f.lock.TryLock
	}
	// Where not even the lock can be made, as on a disc, no one else is writing.
	if locked, err := try(); err != nil && writing {
		return nil, err
	} else if err == nil && !locked {
		return nil, fmt.Errorf("%s is in use by another backup, check or restore; try again once that has ended", dir)
	}
	var err error
	if f.packs, err = openPacks(filepath.Join(dir, packsDir)); err == nil && writing {
		err = f.tidy()
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// OpenFor opens the folder for a server's next backup, and starts it if it is missing or empty.
func OpenFor(dir string, server ed25519.PublicKey) (*Folder, error) {
	owner, err := readOwner(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = start(dir, server)
	case errors.Is(err, kv.ErrDamaged):
		err = fmt.Errorf("%w; it can still be restored from, but take new backups to another folder", err)
	case err == nil && !owner.Equal(server):
		err = fmt.Errorf("%s holds another server's backups; choose another folder", dir)
	}
	if err != nil {
		return nil, err
	}
	return Open(dir, true)
}

func readOwner(dir string) (ed25519.PublicKey, error) {
	path := filepath.Join(dir, ownerFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, syscall.ENOTDIR) {
		return nil, fmt.Errorf("%s is a file; backups are kept in a folder", dir)
	} else if err != nil {
		return nil, err
	}
	owner, err := decodeOwner(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return owner, nil
}

func start(dir string, server ed25519.PublicKey) error {
	// A missing parent may be a disk that is not mounted.
	if err := os.Mkdir(dir, 0o700); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s: the folder above it is missing; mount its disk, or make that folder", dir)
	} else if err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	files, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, file := range files {
		if !isTemp(file.Name()) && file.Name() != "lost+found" {
			return fmt.Errorf("%s holds other things than backups; name an empty or a new folder", dir)
		}
	}
	// FAT has no modes, and each file is private by itself.
	_ = os.Chmod(dir, 0o700)
	defer syncDir(filepath.Dir(dir))
	return atomicfile.Write(filepath.Join(dir, ownerFile), encodeOwner(server), 0o600)
}

func isTemp(name string) bool {
	matched, _ := filepath.Match(tempPattern, name)
	return matched
}

// tidy makes the subfolders, and removes what a killed run has left in them.
func (f *Folder) tidy() error {
	for _, name := range []string{packsDir, manifestsDir} {
		dir := filepath.Join(f.dir, name)
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return err
		}
		files, err := os.ReadDir(dir)
		for _, file := range files {
			if err == nil && isTemp(file.Name()) {
				err = os.Remove(filepath.Join(dir, file.Name()))
			}
		}
		if err != nil {
			return err
		}
	}
	syncDir(f.dir)
	return nil
}

// Close keeps the blocks that have arrived, for the next backup, and lets go of the folder.
func (f *Folder) Close() error { return errors.Join(f.packs.close(), f.lock.Unlock()) }

func manifestName(number int) string { return fmt.Sprintf("%06d", number) }

func (f *Folder) manifestPath(number int) string {
	return filepath.Join(f.dir, manifestsDir, manifestName(number))
}

// Numbers lists the backups, oldest first.
func (f *Folder) Numbers() (numbers []int, err error) {
	files, err := os.ReadDir(filepath.Join(f.dir, manifestsDir))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, file := range files {
		if number, err := strconv.Atoi(file.Name()); err == nil && number > 0 && manifestName(number) == file.Name() {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	return numbers, err
}

// Backup returns the one with a number, or for zero the newest.
func (f *Folder) Backup(number int) (*Backup, error) {
	numbers, err := f.Numbers()
	switch {
	case err != nil:
		return nil, err
	case len(numbers) == 0:
		return nil, fmt.Errorf("no backup in %s has been finished; run cfs backup again", f.dir)
	case number == 0:
		number = numbers[len(numbers)-1]
	case !slices.Contains(numbers, number):
		return nil, fmt.Errorf("%s has no backup %d; cfs restore --list shows those that it has", f.dir, number)
	}
	data, err := os.ReadFile(f.manifestPath(number))
	if err != nil {
		return nil, err
	}
	b, err := decodeManifest(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.manifestPath(number), err)
	}
	b.Number = number
	return b, nil
}

// add gives a backup its number, once all that it names is durable.
func (f *Folder) add(b *Backup) error {
	number, err := f.nextNumber()
	if err = errors.Join(err, f.packs.flush()); err != nil {
		return err
	}
	b.Number = number
	return atomicfile.Write(f.manifestPath(b.Number), b.encode(), 0o600)
}

func (f *Folder) nextNumber() (int, error) {
	numbers, err := f.Numbers()
	return slices.Max(append(numbers, 0)) + 1, err
}

// Has reports whether the folder has a copy of a block that is not known to be damaged.
func (f *Folder) Has(ref content.Ref) bool { return f.packs.has(ref) }

// Block returns one that matches its hash. It fails with kv.ErrDamaged if the folder has no such copy.
func (f *Folder) Block(ref content.Ref) ([]byte, error) { return f.packs.get(ref) }

// Records passes a backup's records to visit, which may keep them and use the folder.
func (f *Folder) Records(b *Backup, visit func(Record) error) error { return f.records(b.pages, visit) }

func (f *Folder) records(pages []content.Ref, visit func(Record) error) error {
	left := pages
	return readRecords(blockstream.Messages(func() ([]byte, error) {
		if len(left) == 0 {
			return nil, io.EOF
		}
		page, err := f.Block(left[0])
		if left = left[1:]; err == nil && page[0] != pageMark {
			err = wire.ErrMalformed
		}
		if err != nil {
			return nil, fmt.Errorf("a page of the backup's records: %w", err)
		}
		return page[1:], nil
	}), visit)
}
