package tree

import "iter"

// shelfSize handles share one allocation. The kernel may remember millions, and
// the garbage collector would otherwise spend its time finding each.
const shelfSize = 16

type shelf struct {
	used    int
	handles [shelfSize]handle
}

// A handleTable finds handles by number. It never gives a number or a place twice.
type handleTable struct {
	shelves map[Handle]*shelf
	last    Handle
}

func (t *handleTable) add(h handle) *handle {
	t.last++
	s := t.shelves[t.last/shelfSize]
	if s == nil {
		s = new(shelf)
		t.shelves[t.last/shelfSize] = s
	}
	h.number = t.last
	s.used, s.handles[t.last%shelfSize] = s.used+1, h
	return &s.handles[t.last%shelfSize]
}

// numbered returns nil for a handle that has been removed.
func (t *handleTable) numbered(number Handle) *handle {
	if s := t.shelves[number/shelfSize]; s != nil {
		if h := &s.handles[number%shelfSize]; h.number != 0 && !h.removed {
			return h
		}
	}
	return nil
}

func (t *handleTable) remove(h *handle) {
	if h.removed {
		return
	}
	s := t.shelves[h.number/shelfSize]
	if h.removed, s.used = true, s.used-1; s.used == 0 {
		delete(t.shelves, h.number/shelfSize)
	}
}

func (t *handleTable) all() iter.Seq[*handle] {
	return func(yield func(*handle) bool) {
		for _, s := range t.shelves {
			for i := range s.handles {
				if h := &s.handles[i]; h.number != 0 && !h.removed && !yield(h) {
					return
				}
			}
		}
	}
}
