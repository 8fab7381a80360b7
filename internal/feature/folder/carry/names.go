package carry

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"strings"
	"syscall"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/feature/folder/carry/record"
)

const (
	maxName      = 255
	maxExtension = 32
)

// windowsDevice matches the start of a name that Windows opens as a device.
var windowsDevice = regexp.MustCompile(`(?i)^(con|prn|aux|nul|com[0-9]|lpt[0-9]) *(\.|$)`)

// portableName returns the nearest name that FAT, exFAT, NTFS and Windows take.
func portableName(name string) string {
	name = strings.Map(func(r rune) rune {
		if r < ' ' || r == utf8.RuneError || strings.ContainsRune(`"*:<>?\|`, r) {
			return '_'
		}
		return r
	}, name)
	if strings.HasSuffix(name, ".") || strings.HasSuffix(name, " ") {
		name = name[:len(name)-1] + "_"
	}
	return windowsDevice.ReplaceAllString(name, "${1}_$2")
}

// fold is the same for names that some system takes for the same.
func fold(name string) string {
	return strings.Map(func(r rune) rune { return unicode.ToLower(unicode.ToUpper(r)) }, norm.NFC.String(name))
}

// variant returns the n-th name to try, which ends in suffix and is not too long.
func variant(name string, n int, suffix string) string {
	extension := path.Ext(name)
	if extension == name || len(extension) > maxExtension {
		extension = ""
	}
	stem, tail := strings.TrimSuffix(name, extension), extension+suffix
	if n > 1 {
		tail = fmt.Sprintf(" (%d)", n) + tail
	}
	if cut := maxName - len(tail); len(stem) > cut {
		for cut > 0 && !utf8.RuneStart(stem[cut]) {
			cut--
		}
		stem = stem[:cut]
	}
	return stem + tail
}

// A namer chooses paths on the device. Those in the record never change.
type namer struct {
	device *device
	source *listing
	// folders maps origins to paths.
	folders map[string]string
	// taken maps a folded path to its spelling on the device, or to nothing if
	// it may not be shared even as a folder.
	taken map[string]string
}

func newNamer(found *scan, r *record.Record, source *listing) *namer {
	n := &namer{found.device, source, map[string]string{".": "."}, map[string]string{}}
	for at := range found.files {
		n.take(at)
		for at = path.Dir(at); at != "." && n.taken[n.key(at)] != at; at = path.Dir(at) {
			n.taken[n.key(at)] = at
		}
	}
	for at, e := range r.Entries {
		if n.take(at); e.Kind == record.Folder {
			n.folders[e.Origin] = at
		}
	}
	n.take(workFolder)
	n.take(index.DefaultName)
	return n
}

func (n *namer) key(at string) string {
	if n.device.portable {
		return fold(at)
	}
	return at
}

func (n *namer) take(at string) { n.taken[n.key(at)] = "" }

// name returns an entry with a free path for origin, whose folder has one. A
// folder may also get one that is there already under its own name.
func (n *namer) name(origin string, kind record.Kind, suffix string) (record.Entry, error) {
	e := record.Entry{Kind: kind, Origin: origin}
	parent, own := path.Dir(origin), path.Base(origin)
	folder, ok := n.folders[parent]
	if !ok {
		return e, errors.New("its folder could not be made")
	}
	legal := own
	if n.device.portable {
		legal = portableName(own)
	}
	for try := 1; ; try++ {
		name := variant(legal, try, suffix)
		if e.Path = path.Join(folder, name); max(len(e.Path), len(origin)) > record.MaxPath {
			return e, syscall.ENAMETOOLONG
		}
		shareable := kind == record.Folder && name == own
		spelling, taken := n.taken[n.key(e.Path)]
		if taken && (!shareable || spelling != e.Path) || name != own && n.source.byOrigin[path.Join(parent, name)] != nil {
			continue
		}
		info, err := n.device.root.Lstat(e.Path)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return e, err
		}
		if e.Foreign = err == nil; !e.Foreign || shareable && info.IsDir() {
			if n.take(e.Path); kind == record.Folder {
				n.folders[origin] = e.Path
			}
			return e, nil
		}
	}
}
