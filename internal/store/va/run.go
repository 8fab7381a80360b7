package va

import (
	"bytes"
	"iter"
	"slices"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

const pageSize = 64 << 10

// A run is one sorted part of the index. Its stream holds pages, numbered from
// one, and before them a page with the first key of each.
type run struct {
	stream Stream
	keys   int
	// covers names the entries and packs that it describes.
	covers Set
}

// An item says something of the entry or pack that it is from.
type item struct {
	key   []byte
	from  Name
	value []byte
}

func (it item) write(w *wire.Writer) {
	w.Bytes(it.key)
	it.from.Write(w)
	w.Bytes(it.value)
}

func decodePage(data []byte) (items []item, err error) {
	r := wire.NewReader(data)
	for r.More() {
		items = append(items, item{r.Bytes(len(data)), ReadName(r), r.Bytes(len(data))})
	}
	return items, r.Close()
}

func search(items []item, key []byte) (int, bool) {
	return slices.BinarySearchFunc(items, key, func(it item, key []byte) int { return bytes.Compare(it.key, key) })
}

// A shelf reads and writes runs. It is safe for concurrent use.
type shelf struct {
	vault *vault
	pages *lru.Cache[Name, []item]
}

func newShelf(v *vault) shelf {
	pages, _ := lru.New[Name, []item](192) // fails only for a size of zero
	return shelf{v, pages}
}

func (s shelf) page(r run, number int) ([]item, error) {
	name := Name{r.stream, uint64(number)}
	if items, ok := s.pages.Get(name); ok {
		return items, nil
	}
	data, err := s.vault.get(name)
	if err != nil {
		return nil, err
	}
	items, err := decodePage(data)
	if err != nil {
		return nil, s.vault.explain(kv.ErrDamaged)
	}
	s.pages.Add(name, items)
	return items, nil
}

// from lists a run's items in order from a key. An error ends the list.
func (s shelf) from(r run, key []byte) iter.Seq2[item, error] {
	return func(yield func(item, error) bool) {
		firsts, err := s.page(r, 0)
		number, found := search(firsts, key)
		if found {
			number++
		}
		for number = max(1, number); number <= len(firsts) && err == nil; number++ {
			var items []item
			items, err = s.page(r, number)
			start, _ := search(items, key)
			for _, it := range items[start:] {
				if !yield(it, nil) {
					return
				}
			}
		}
		if err != nil {
			yield(item{}, err)
		}
	}
}

// write stores sorted items as the pages of r, if that leaves some bytes of room.
func (s shelf) write(r *run, items iter.Seq2[item, error], leave int64) error {
	var firsts, page wire.Writer
	name := Name{Stream: r.stream}
	flush := func() error {
		name.Number++
		defer func() { page.Buf = page.Buf[:0] }()
		return s.vault.put(name, page.Buf, leave)
	}
	for it, err := range items {
		if err == nil && len(page.Buf) >= pageSize {
			err = flush()
		}
		if err != nil {
			return err
		}
		if len(page.Buf) == 0 {
			item{key: it.key}.write(&firsts)
		}
		it.write(&page)
		r.keys++
	}
	if r.keys == 0 {
		return nil
	}
	if err := flush(); err != nil {
		return err
	}
	return s.vault.put(Name{Stream: r.stream}, firsts.Buf, leave)
}

// merged lists the items of several runs in order. For each key, that of the last run wins.
func (s shelf) merged(runs []run) iter.Seq2[item, error] {
	type cursor struct {
		run   run
		pages int
		next  int
		items []item
	}
	return func(yield func(item, error) bool) {
		cursors := make([]cursor, len(runs))
		for i, r := range runs {
			firsts, err := s.page(r, 0)
			if err != nil {
				yield(item{}, err)
				return
			}
			cursors[i] = cursor{run: r, pages: len(firsts), next: 1}
		}
		for last := []byte(nil); ; {
			var least *item
			for i := range cursors {
				c := &cursors[i]
				if len(c.items) > 0 && bytes.Equal(c.items[0].key, last) {
					c.items = c.items[1:]
				}
				for ; len(c.items) == 0 && c.next <= c.pages; c.next++ {
					var err error
					if c.items, err = s.page(c.run, c.next); err != nil {
						yield(item{}, err)
						return
					}
				}
				if len(c.items) > 0 && (least == nil || bytes.Compare(c.items[0].key, least.key) <= 0) {
					least = &c.items[0]
				}
			}
			if least == nil || !yield(*least, nil) {
				return
			}
			last = least.key
		}
	}
}

// crowd returns the newest runs, if there are so many of one size that they should be merged.
func crowd(runs []run) []run {
	const fanout, tooMany = 8, 40
	for least, most := 0, 4096; ; least, most = most, most*fanout {
		first, alike := len(runs), 0
		for ; first > 0 && runs[first-1].keys < most; first-- {
			if runs[first-1].keys >= least {
				alike++
			}
		}
		if alike >= fanout || len(runs) > tooMany && len(runs)-first >= fanout {
			return runs[first:]
		} else if first == 0 {
			return nil
		}
	}
}
