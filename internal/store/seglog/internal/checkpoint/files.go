package checkpoint

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

var names = [2]string{"checkpoint.a", "checkpoint.b"}

// slack lets a small table gather some increments before it is written anew.
const slack = 4 << 10

// Files writes tables to two files in turn, so that one is always whole.
type Files struct {
	// Log is the log that the files belong to.
	Log record.LogID

	disk  disk.Disk
	files [2]fileState
	next  int
	// inherited says that the newer file is an earlier process's, which may
	// have died before it synced the file.
	inherited bool
}

// A fileState says how to append to a file. The zero value asks for a rewrite.
type fileState struct {
	saves          uint64
	size, fullSize int64
	chain          uint32
}

// Load returns the newest sound table on a disk, or nil if there is none.
func Load(d disk.Disk) (*Files, *Table, error) {
	f := &Files{disk: d}
	var newest *Table
	whole := true
	for i, name := range names {
		data, err := readFile(d, name)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, nil, err
		}
		t, log, err := parse(name, data)
		if errors.Is(err, kv.ErrDamaged) {
			whole = false
			continue
		} else if err != nil {
			return nil, nil, err
		}
		if newest != nil && log != f.Log {
			return nil, nil, fmt.Errorf("%s and %s belong to different logs; move the stray one away", names[0], names[1])
		}
		whole = whole && !t.unsaved
		if newest == nil || t.saves > newest.saves {
			newest, f.Log, f.next, f.inherited = t, log, 1-i, true
		}
	}
	if newest != nil {
		newest.unsaved = !whole
	}
	return f, newest, nil
}

func readFile(d disk.Disk, name string) ([]byte, error) {
	file, err := d.Open(name)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	size, err := file.Size()
	if err != nil {
		return nil, err
	}
	return io.ReadAll(io.NewSectionReader(file, 0, size))
}

// Save names the table anew and writes it to the older file. The log must be
// synced up to the table's position, and base is the index's token.
func (f *Files) Save(t *Table, base Token) error {
	if f.inherited {
		if err := f.withFile(f.disk.Open, 1-f.next, disk.File.Sync); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if err := f.disk.Sync(); err != nil {
			return err
		}
		f.inherited = false
	}
	t.saves++
	t.Token, t.Base, t.unsaved = Token(rand.Uint64()|1), base, true

	state := f.files[f.next]
	f.files[f.next] = fileState{} // a failure leaves the file in doubt
	open, rewrite := f.disk.Open, state.size == 0 || state.size > 2*state.fullSize+slack
	var data []byte
	if rewrite {
		open, data, state = f.disk.Create, format.Preamble(f.Log), fileState{chain: uint32(f.Log)}
	}
	data, state.chain = appendFrame(data, t, state.saves, state.chain)
	err := f.withFile(open, f.next, func(file disk.File) error {
		if _, err := file.WriteAt(data, state.size); err != nil {
			return err
		}
		return file.Sync()
	})
	if err == nil && rewrite {
		state.fullSize, err = int64(len(data)), f.disk.Sync()
	}
	if err != nil {
		return err
	}
	state.saves, state.size = t.saves, state.size+int64(len(data))
	f.files[f.next], f.next, t.unsaved = state, 1-f.next, false
	return nil
}

func (f *Files) withFile(open func(string) (disk.File, error), i int, use func(disk.File) error) error {
	file, err := open(names[i])
	if err != nil {
		return err
	}
	return errors.Join(use(file), file.Close())
}
