package volume

import (
	"errors"
	"math"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// ErrNewer says that a record has a version, or a field, that this release does not know.
var ErrNewer = errors.New("it was written by a newer version of cfs; upgrade")

func bit(set bool, value uint64) uint64 {
	if set {
		return value
	}
	return 0
}

// writeID writes id relative to one that is likely to be near it.
func writeID(w *wire.Writer, id, near ID) {
	const reach = 1 << 40
	if step := int64(id.Counter - near.Counter); id.Origin == near.Origin && -reach < step && step < reach {
		w.Int(step * 2)
		return
	}
	w.Int(1)
	w.Uint(id.Origin)
	w.Uint(id.Counter)
}

func readID(r *wire.Reader, near ID) ID {
	if step := r.Int(); step%2 == 0 {
		return ID{near.Origin, near.Counter + uint64(step/2)}
	}
	return ID{r.Uint(), r.Uint()}
}

func writeTime(w *wire.Writer, t, near Time) {
	w.Int(t.Sec - near.Sec)
	w.Int(int64(t.Nsec) - int64(near.Nsec))
}

func readTime(r *wire.Reader, near Time) Time {
	sec, nsec := near.Sec+r.Int(), int64(near.Nsec)+r.Int()
	if nsec < 0 || nsec >= 1e9 {
		r.Fail()
		return Time{}
	}
	return Time{sec, uint32(nsec)}
}

func readUint32(r *wire.Reader) uint32 { return uint32(r.UpTo(math.MaxUint32)) }

func writeXattrs(w *wire.Writer, xattrs []Xattr) {
	w.Uint(uint64(len(xattrs)))
	for _, x := range xattrs {
		w.Text(x.Name)
		w.Text(x.Value)
	}
}

func readXattrs(r *wire.Reader) []Xattr {
	var xattrs []Xattr
	for range r.Count(MaxXattrCount) {
		xattrs = append(xattrs, Xattr{r.Text(MaxName), r.Text(MaxXattr)})
	}
	return xattrs
}

func writeIDList(w *wire.Writer, ids []ID, near ID) {
	w.Uint(uint64(len(ids)))
	for _, id := range ids {
		writeID(w, id, near)
	}
}

func readIDList(r *wire.Reader, near ID) (ids []ID) {
	for range r.Count(maxStakes + 1) {
		ids = append(ids, readID(r, near))
	}
	return ids
}

func writeLink(w *wire.Writer, l Link, near ID) {
	writeID(w, l.Dir, near)
	w.Text(l.Name)
}

func readLink(r *wire.Reader, near ID) Link { return Link{readID(r, near), r.Text(MaxName)} }

// authors spells out each author of one message once, and numbers the repeats.
type authors struct {
	known   []Author
	numbers map[Author]uint64
}

func (a *authors) write(w *wire.Writer, author Author) {
	number := a.numbers[author]
	w.Uint(number)
	if number != 0 {
		return
	}
	w.Text(author.User)
	w.Text(author.Host)
	if a.numbers == nil {
		a.numbers = map[Author]uint64{}
	}
	a.numbers[author] = uint64(len(a.numbers)) + 1
}

func (a *authors) read(r *wire.Reader) Author {
	if number := r.UpTo(uint64(len(a.known))); number != 0 {
		return a.known[number-1]
	}
	author := Author{r.Text(MaxUser), r.Text(MaxHost)}
	a.known = append(a.known, author)
	return author
}

// WriteRef writes a content reference; a hole takes no digest.
func WriteRef(w *wire.Writer, ref content.Ref) {
	w.Uint(uint64(ref.Size)<<1 | bit(!ref.IsHole(), 1))
	if !ref.IsHole() {
		w.Fixed(ref.Digest[:])
	}
}

// ReadRef reverses WriteRef.
func ReadRef(r *wire.Reader) content.Ref {
	head := r.Uint()
	ref := content.Ref{Size: int64(head >> 1)}
	if head&1 != 0 {
		r.Fixed(ref.Digest[:])
	}
	if !ref.Valid() {
		r.Fail()
		return content.Ref{}
	}
	return ref
}
