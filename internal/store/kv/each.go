package kv

import (
	"bytes"
	"context"
)

// Pages passes the keys that start with prefix, and their values, to visit, a
// page at a time. Unlike that of a scan, visit may use the store and keep the slices.
func Pages(ctx context.Context, s Store, prefix []byte, visit func([]Change) error) error {
	return PagesOf(ctx, s, Range{prefix, End(prefix)}, visit)
}

// PagesOf is Pages for a range of keys.
func PagesOf(ctx context.Context, s Store, keys Range, visit func([]Change) error) error {
	const mostKeys, mostBytes = 1024, 4 << 20
	for from, more := keys.From, true; more; {
		var page []Change
		size := 0
		more = false
		err := s.Scan(from, keys.To, func(key, value []byte) bool {
			page = append(page, Change{Key: bytes.Clone(key), Value: bytes.Clone(value)})
			size += len(value)
			more = len(page) == mostKeys || size > mostBytes
			return !more
		})
		if err == nil {
			err = context.Cause(ctx)
		}
		if err != nil || len(page) == 0 {
			return err
		}
		from = append(bytes.Clone(page[len(page)-1].Key), 0)
		if err := visit(page); err != nil {
			return err
		}
	}
	return nil
}

// Each is Pages for one key at a time.
func Each(ctx context.Context, s Store, prefix []byte, visit func(key, value []byte) error) error {
	return Pages(ctx, s, prefix, func(page []Change) error {
		for _, row := range page {
			if err := visit(row.Key, row.Value); err != nil {
				return err
			}
		}
		return nil
	})
}
