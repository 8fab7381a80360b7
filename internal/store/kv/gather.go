package kv

import "bytes"

// A Range is the keys in [From, To).
type Range struct{ From, To []byte }

// A Got is what Get returns.
type Got struct {
	Value []byte
	Err   error
}

// A Gatherer is a Store far away, which answers many reads in the time of one.
// Use it through the functions of the same names, which serve any Store.
type Gatherer interface {
	Firsts([]Range) ([]Change, error)
	GetAll(keys [][]byte) []Got
}

// Firsts returns what a scan of each range would visit first, with no Key if that is nothing.
func Firsts(s Store, ranges []Range) ([]Change, error) {
	if g, ok := s.(Gatherer); ok && len(ranges) > 0 {
		return g.Firsts(ranges)
	}
	rows := make([]Change, len(ranges))
	for i, r := range ranges {
		if err := s.Scan(r.From, r.To, func(key, value []byte) bool {
			rows[i] = Change{Key: bytes.Clone(key), Value: bytes.Clone(value)}
			return false
		}); err != nil {
			return nil, err
		}
	}
	return rows, nil
}

// HasAll is Has for each key.
func HasAll(s Store, keys [][]byte) (has []bool, err error) {
	has = make([]bool, len(keys))
	if _, ok := s.(Gatherer); !ok {
		for i := 0; i < len(keys) && err == nil; i++ {
			has[i], err = s.Has(keys[i])
		}
		return has, err
	}
	ranges := make([]Range, len(keys))
	for i, key := range keys {
		ranges[i] = Range{key, append(key[:len(key):len(key)], 0)}
	}
	rows, err := Firsts(s, ranges)
	for i, row := range rows {
		has[i] = row.Key != nil
	}
	return has, err
}

// GetAll is Get for each key.
func GetAll(s Store, keys [][]byte) []Got {
	if g, ok := s.(Gatherer); ok && len(keys) > 0 {
		return g.GetAll(keys)
	}
	got := make([]Got, len(keys))
	for i, key := range keys {
		got[i].Value, got[i].Err = s.Get(key)
	}
	return got
}
