package index

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"slices"
	"sort"
	"sync"
	"sync/atomic"
)

// These describe version 2 of bbolt's file format, which is in the machine's
// byte order. bbolt trusts its pages: one flipped bit can make it fault, recurse
// until the stack overflows, or hang holding its locks. So readers walk the
// pages here, and bbolt is handed only pages that have just been checked.
const (
	pageSize     = 4096
	pageHead     = 16
	elementSize  = 16
	branchFlag   = 1
	leafFlag     = 2
	freelistFlag = 16
	maxDepth     = 16
)

var native = binary.NativeEndian

// A page is a branch or leaf whose elements are known to lie within it.
type page []byte

func (p page) id() uint64       { return native.Uint64(p) }
func (p page) flags() uint16    { return native.Uint16(p[8:]) }
func (p page) count() int       { return int(native.Uint16(p[10:])) }
func (p page) overflow() uint64 { return uint64(native.Uint32(p[12:])) }
func (p page) isLeaf() bool     { return p.flags() == leafFlag }

// extent returns where an element's key starts, its value starts, and it ends.
func (p page) extent(i int) (key, value, end int64) {
	at := pageHead + i*elementSize
	field := func(n int) int64 { return int64(native.Uint32(p[at+4*n:])) }
	if p.isLeaf() {
		key = int64(at) + field(1)
		return key, key + field(2), key + field(2) + field(3)
	}
	key = int64(at) + field(0)
	return key, key + field(1), key + field(1)
}

func (p page) element(i int) (key, value []byte) {
	k, v, end := p.extent(i)
	return p[k:v], p[v:end]
}

func (p page) child(i int) uint64 { return native.Uint64(p[pageHead+i*elementSize+8:]) }

// search returns a leaf's first element from key on, or a branch's child for key.
func (p page) search(key []byte) int {
	i, found := sort.Find(p.count(), func(i int) int {
		other, _ := p.element(i)
		return bytes.Compare(key, other)
	})
	if found || p.isLeaf() {
		return i
	}
	return max(i-1, 0)
}

// size returns the length of a page that starts with p, if its head and
// elements agree on one.
func (p page) size(id uint64) (int64, bool) {
	end := int64(pageHead + p.count()*elementSize)
	if p.id() != id || (p.flags() != branchFlag && !p.isLeaf()) || p.count() == 0 || end > pageSize {
		return 0, false
	}
	for i := range p.count() {
		key, value, next := p.extent(i)
		if key != end || key == value {
			return 0, false
		}
		end = next
	}
	return end, p.overflow() == uint64(end-1)/pageSize
}

// A tree reads the pages of one bucket, as of one transaction.
type tree struct {
	file     io.ReaderAt
	root     uint64
	limit    uint64   // the first page past the end of the file
	branches sync.Map // from id to page; they are about 1 % of the file
	// leaves holds recent ones, each in the slot of its id. It may be empty.
	leaves []leafSlot
}

// A leafSlot takes a page that is missed twice running. Taking every one would
// make garbage of each lookup in an index far larger than the slots.
type leafSlot struct {
	atomic.Pointer[page]
	missed atomic.Uint64
}

// cachedLeaves is 8 MiB of pages.
const cachedLeaves = 2048

// forReaders makes a tree remember leaves, which one that checks the disk must not.
func (t *tree) forReaders() *tree {
	t.leaves = make([]leafSlot, cachedLeaves)
	return t
}

// load reads a page, and remembers it if it is a branch. A leaf stays in
// scratch, if it fits.
func (t *tree) load(id uint64, scratch *[pageSize]byte) (page, error) {
	p := page(scratch[:])
	if err := t.read(id, p); err != nil {
		return nil, err
	}
	size, ok := p.size(id)
	if !ok || id+p.overflow() >= t.limit {
		return nil, damaged("page %d is malformed", id)
	}
	if size > pageSize {
		p = make(page, size)
		copy(p, scratch[:])
		if err := t.read(id+1, p[pageSize:]); err != nil {
			return nil, err
		}
	}
	if !p.isLeaf() {
		p = slices.Clone(p)
		t.branches.Store(id, p)
	}
	return p, nil
}

func (t *tree) read(id uint64, into []byte) error {
	if id >= t.limit {
		return damaged("page %d is past the end", id)
	}
	if n, err := t.file.ReadAt(into, int64(id)*pageSize); n < len(into) {
		return damaged("page %d: %v", id, err)
	}
	return nil
}

// A walker moves through a tree's keys in order.
type walker struct {
	tree    *tree
	path    []step
	leaf    page // the last one read, which a nearby key will need again
	scratch [pageSize]byte
}

type step struct {
	page page
	at   int
}

// descend goes from a page down to the leaf where key belongs.
func (w *walker) descend(id uint64, key []byte) error {
	for len(w.path) < maxDepth {
		p, err := w.load(id)
		if err != nil {
			return err
		}
		at := p.search(key)
		if w.path = append(w.path, step{p, at}); p.isLeaf() {
			return nil
		}
		id = p.child(at)
	}
	return damaged("its pages form a cycle")
}

func (w *walker) load(id uint64) (page, error) {
	if cached, ok := w.tree.branches.Load(id); ok {
		return cached.(page), nil
	}
	if w.leaf != nil && w.leaf.id() == id {
		return w.leaf, nil
	}
	var slot *leafSlot
	if leaves := w.tree.leaves; len(leaves) > 0 {
		slot = &leaves[id%uint64(len(leaves))]
		if cached := slot.Load(); cached != nil && cached.id() == id {
			return *cached, nil
		}
	}
	w.leaf = nil
	p, err := w.tree.load(id, &w.scratch)
	if err == nil && p.isLeaf() {
		if w.leaf = p; slot != nil && len(p) == pageSize && slot.missed.Swap(id) == id {
			slot.Store(new(slices.Clone(p)))
		}
	}
	return p, err
}

// seek makes next start at the first key from the given one on.
func (w *walker) seek(key []byte) error {
	w.path = w.path[:0]
	return w.descend(w.tree.root, key)
}

// next returns a key and value that are valid until the next call. The bucket
// ends with its stamp, so no reader has cause to pass the end.
func (w *walker) next() (key, value []byte, err error) {
	for len(w.path) > 0 {
		top := &w.path[len(w.path)-1]
		if top.page.isLeaf() && top.at < top.page.count() {
			key, value = top.page.element(top.at)
			top.at++
			return key, value, nil
		}
		if top.at++; top.at >= top.page.count() {
			w.path = w.path[:len(w.path)-1]
		} else if err := w.descend(top.page.child(top.at), nil); err != nil {
			return nil, nil, err
		}
	}
	return nil, nil, damaged("it ends early")
}

// checkNeighbours loads the pages that bbolt may merge with those on the path.
func (w *walker) checkNeighbours() error {
	var scratch [pageSize]byte
	for _, s := range w.path[:len(w.path)-1] {
		for _, i := range []int{s.at - 1, s.at + 1} {
			if i >= 0 && i < s.page.count() {
				if _, err := w.tree.load(s.page.child(i), &scratch); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// checkFreeCount looks at the one length that bbolt allocates from as it opens
// a file. What cannot be read here, bbolt refuses by itself.
func checkFreeCount(file *os.File) error {
	const countFollows = 0xffff
	info, err := file.Stat()
	if err != nil {
		return err
	}
	var (
		pages    = uint64(info.Size() / pageSize)
		meta     [pageHead + 64]byte
		freelist [pageHead + 8]byte
	)
	for i := range int64(2) {
		if _, err := file.ReadAt(meta[:], i*pageSize); err != nil {
			continue
		}
		id := native.Uint64(meta[pageHead+32:])
		if _, err := file.ReadAt(freelist[:], int64(min(id, pages))*pageSize); err != nil {
			continue
		}
		if p := page(freelist[:]); p.flags() == freelistFlag && p.count() == countFollows && native.Uint64(p[pageHead:]) > pages {
			return damaged("its list of free pages is too long")
		}
	}
	return nil
}

// openTree checks the pages that every transaction rewrites, the list of
// buckets and the list of free pages, and returns the only bucket's tree.
func openTree(file io.ReaderAt, fileSize int64, txid int) (*tree, error) {
	t := &tree{file: file, limit: uint64(fileSize / pageSize)}
	var scratch [pageSize]byte
	if err := t.read(uint64(txid%2), scratch[:]); err != nil {
		return nil, err
	}
	meta := scratch[pageHead:]
	buckets, freelist := native.Uint64(meta[16:]), native.Uint64(meta[32:])
	t.limit = min(t.limit, native.Uint64(meta[40:]))
	if err := t.read(freelist, scratch[:]); err != nil {
		return nil, err
	}
	if free := page(scratch[:]); free.id() != freelist || freelist+free.overflow() >= t.limit {
		return nil, damaged("its list of free pages is malformed")
	}
	list, err := t.load(buckets, &scratch)
	if err != nil {
		return nil, err
	}
	name, bucket := list.element(0)
	if list.count() != 1 || !bytes.Equal(name, bucketName) || len(bucket) != 16 {
		return nil, damaged("its list of buckets is malformed")
	}
	t.root = native.Uint64(bucket)
	return t, nil
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}
