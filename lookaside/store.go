package lookaside

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/sys/atomicfile"
)

const (
	storeName    = "sources"
	storeMagic   = "CaravanFS sources\n"
	storeVersion = 1
	maxStoreText = 64 << 10
)

// A record is what is remembered of a source while it is not open.
type record struct {
	Path, Index, Folder string
	// Named is the path that was included, which the source may have left since.
	Named     string
	ID, Kind  string
	NeedsSHA1 bool
	Scratch   scratchID
}

func (r *record) knownAs(path string) bool {
	return path != "" && slices.Contains([]string{r.Path, r.Index, r.Folder, r.Named}, path)
}

func (r *record) texts() []*string {
	return []*string{&r.Path, &r.Index, &r.Folder, &r.Named, &r.ID, &r.Kind}
}

type scratchID [8]byte

// scratchName depends on the path, so a folder included again finds its index.
func scratchName(path string) scratchID {
	sum := blake3.Sum256([]byte(path))
	return scratchID(sum[:])
}

type savedState struct {
	auto    bool
	sources []record
}

// A store keeps a savedState in a folder. It is binary because paths are bytes.
type store struct {
	dir string
	// tooNew stops save from destroying what a later release wrote.
	tooNew error
}

func (s *store) scratch(r record) string {
	if s.dir == "" {
		return ""
	}
	return filepath.Join(s.dir, "source-"+hex.EncodeToString(r.Scratch[:]))
}

func (s *store) load() (savedState, error) {
	if s.dir == "" {
		return savedState{}, nil
	}
	path := filepath.Join(s.dir, storeName)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return savedState{}, nil
	} else if err != nil {
		return savedState{}, err
	}
	state, err := decodeState(data)
	if err != nil {
		err = fmt.Errorf("%s: %w", path, err)
	}
	if errors.Is(err, errNewerStore) {
		s.tooNew = err
	}
	return state, err
}

func (s *store) save(state savedState) error {
	if s.dir == "" || s.tooNew != nil {
		return s.tooNew
	}
	err := os.MkdirAll(s.dir, 0o700)
	if err == nil {
		err = atomicfile.Write(filepath.Join(s.dir, storeName), encodeState(state), 0o600)
	}
	if err != nil {
		return fmt.Errorf("cannot remember the sources: %w", err)
	}
	return nil
}

func encodeState(state savedState) []byte {
	w := wire.Writer{Buf: []byte(storeMagic)}
	w.Uint(storeVersion)
	w.Uint(bit(state.auto))
	for _, r := range state.sources {
		for _, text := range r.texts() {
			w.Text(*text)
		}
		w.Uint(bit(r.NeedsSHA1))
		w.Fixed(r.Scratch[:])
	}
	return w.Buf
}

var errNewerStore = errors.New("the list of sources is from a newer version")

func decodeState(data []byte) (savedState, error) {
	data, ok := bytes.CutPrefix(data, []byte(storeMagic))
	if !ok {
		return savedState{}, wire.ErrMalformed
	}
	r := wire.NewReader(data)
	if version := r.Uint(); version > storeVersion {
		return savedState{}, fmt.Errorf("%w (%d); upgrade, or run cfs lka --clear", errNewerStore, version)
	}
	state := savedState{auto: r.UpTo(1) == 1}
	for r.More() {
		var rec record
		for _, text := range rec.texts() {
			*text = r.Text(maxStoreText)
		}
		rec.NeedsSHA1 = r.UpTo(1) == 1
		r.Fixed(rec.Scratch[:])
		state.sources = append(state.sources, rec)
	}
	if err := r.Close(); err != nil {
		return savedState{}, err
	}
	return state, nil
}

func bit(set bool) uint64 {
	if set {
		return 1
	}
	return 0
}
