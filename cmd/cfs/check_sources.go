package main

import (
	"context"
	"os"

	"github.com/caravanfs/caravanfs/internal/sources"
	"github.com/caravanfs/caravanfs/internal/store/backup"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/lookaside"
)

// withSources opens what --from names for the length of a check. Backups are asked first.
func (c *checker) withSources(ctx context.Context, run func(context.Context, check.Suppliers) error) error {
	var (
		from   check.Suppliers
		others []string
	)
	for _, source := range c.from {
		if !backup.Is(source) {
			others = append(others, source)
			continue
		}
		folder, err := backup.Open(source, false)
		if err != nil {
			return err
		}
		defer func() { _ = folder.Close() }() // nothing was written
		from = append(from, folder.Supply)
	}
	if len(others) == 0 {
		return run(ctx, from)
	}
	// A folder's index is made there, to find files that have other names.
	scratch, err := os.MkdirTemp("", "cfs-check-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(scratch) }()
	set := lookaside.NewSet(lookaside.Options{StateDir: scratch, Open: sources.Open})
	defer func() { _ = set.Close() }() // it never fails
	for _, source := range others {
		if !urlStart.MatchString(source) {
			source, err = absolute(source)
		}
		if err != nil {
			return err
		} else if err := set.Include(ctx, source); err != nil {
			return err
		}
	}
	return run(ctx, append(from, sources.Supplier(set)))
}
