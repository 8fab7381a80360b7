package upkeep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/store/backup"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
)

func (s *Site) dump(visit func(kv.Change) error) error {
	dumper, ok := s.Store.(kv.Dumper)
	if !ok {
		return errors.New("the store cannot list itself")
	}
	return dumper.Dump(visit)
}

// Backup lists the store as of now, adds the golden copies that hosts send, and
// answers until the caller hangs up. The listing waits in a file in scratch.
func (s *Site) Backup(stream pb.Upkeep_BackupServer, patience time.Duration, scratch string) error {
	return s.holding(stream.Context(), func(ctx context.Context) error {
		volumes, err := s.Volumes()
		if err != nil {
			return err
		}
		listing, inventories, err := s.list(ctx, scratch)
		if errors.As(err, new(*fs.PathError)) {
			// A server whose disk is full or failing needs its backup most.
			listing, inventories, err = s.list(ctx, os.TempDir())
		}
		if err != nil {
			return err
		}
		defer listing.Close()
		if err := s.eachVolume(func(entry accounts.Volume, v *home.Volume) error {
			in := inventories[string(entry.Prefix())]
			if in == nil {
				return nil // made since
			}
			c := collection{site: s, entry: entry, volume: v, inventory: in, listing: listing, stream: stream}
			if err := c.run(ctx, patience); err != nil {
				return err
			}
			if err := in.addLost(ctx, v, listing); err != nil {
				return err
			}
			if delete(inventories, string(entry.Prefix())); !in.blind {
				return nil
			}
			return stream.Send(&pb.BackupReply{Lacking: check.Message(&check.Finding{Volume: entry.Name, Problem: "the list of a file's chunks is damaged on the server"})})
		}); err != nil {
			return err
		}
		for _, entry := range volumes {
			// Restored without its promises, it would have its hosts drop their golden copies.
			if in := inventories[string(entry.Prefix())]; in != nil && len(in.promises) > 0 {
				return fmt.Errorf("%s, before its golden copies were in the backup: %w", entry.Name, home.ErrDeleted)
			}
		}
		return listing.Serve(stream, func(key []byte) (string, content.Ref, check.Reader) {
			prefix, rest := accounts.SplitKey(key)
			ref, _ := home.ContentOf(rest, nil)
			return string(prefix), ref, home.BlocksIn(s.Store, prefix).ReadAll
		})
	})
}

// list returns the inventories by their volumes' prefixes.
func (s *Site) list(ctx context.Context, scratch string) (*backup.Listing, map[string]*inventory, error) {
	listing, err := backup.NewListing(scratch)
	if err != nil {
		return nil, nil, err
	}
	inventories := map[string]*inventory{}
	err = s.dump(func(c kv.Change) error {
		prefix, rest := accounts.SplitKey(c.Key)
		in := inventories[string(prefix)]
		if in == nil {
			in = newInventory()
			inventories[string(prefix)] = in
		}
		ref, role := home.ContentOf(rest, c.Value)
		record := backup.Record{Key: c.Key, Value: c.Value}
		if c.Action == kv.PutBlob && role != home.IsBlock {
			return fmt.Errorf("the key %x names no block: %w", c.Key, kv.ErrDamaged)
		} else if c.Action == kv.PutBlob {
			record.Block = ref
		}
		if err := ctx.Err(); err != nil || !in.take(c.Key, ref, role) {
			return err
		}
		return listing.Add(record)
	})
	if err = cmp.Or(err, listing.Flush()); err != nil {
		listing.Close()
	}
	return listing, inventories, err
}

// A collection brings one volume's golden copies into a backup.
type collection struct {
	*inventory
	site    *Site
	entry   accounts.Volume
	volume  *home.Volume
	listing *backup.Listing
	stream  pb.Upkeep_BackupServer
}

func (c *collection) run(ctx context.Context, patience time.Duration) error {
	files := sortedRefs(c.promises)
	if err := c.await(ctx, slices.Clone(files), patience); err != nil {
		return err
	}
	lacking := map[content.Ref][]string{}
	for _, file := range files {
		// In this order, a file that is handed over meanwhile is found in one place or the other.
		hosts, errHosts := c.hostsOf(file)
		held, err := c.volume.Blocks.HasBlock(file)
		if err = errors.Join(err, errHosts); held && err == nil {
			err = c.add(c.volume, c.listing, file)
		} else if len(hosts) > 0 {
			lacking[file] = hosts
		}
		for i := 0; i < len(c.promises[file]) && !held && err == nil; i++ {
			err = c.listing.Add(backup.Record{Key: c.promises[file][i]})
		}
		if err != nil {
			return err
		}
	}
	if len(lacking) == 0 {
		return nil
	}
	return c.volume.EachUse(ctx, func(file content.Ref) (bool, error) { return lacking[file] != nil, nil }, func(use home.Use) error {
		finding := check.Finding{Volume: c.entry.Name, Path: use.Path, Version: use.Version, Problem: "its content is only on " + strings.Join(lacking[use.Content], " and ")}
		return c.stream.Send(&pb.BackupReply{Lacking: check.Message(&finding)})
	})
}

// hostsOf names those that keep a file and have not been given up.
func (c *collection) hostsOf(file content.Ref) (hosts []string, err error) {
	keepers, err := c.volume.Custody.Keepers(file)
	for _, k := range keepers {
		if !k.Lost {
			hosts = append(hosts, k.Name)
		}
	}
	return hosts, err
}

func (c *collection) await(ctx context.Context, files []content.Ref, patience time.Duration) (err error) {
	files = slices.DeleteFunc(files, func(file content.Ref) bool {
		hosts, failed := c.hostsOf(file)
		err = errors.Join(err, failed)
		return len(hosts) == 0 || err != nil
	})
	if len(files) == 0 || err != nil {
		return err
	} else if err := c.volume.Wants.Want(files); err != nil {
		return err
	}
	c.site.Announce(c.entry.Number)
	return awaitHosts(ctx, c.volume, patience, func() (_ int, err error) {
		files = slices.DeleteFunc(files, func(file content.Ref) (held bool) {
			if err == nil {
				held, err = c.volume.Blocks.HasBlock(file)
			}
			return held
		})
		if err == nil {
			err = c.stream.Send(&pb.BackupReply{Awaited: int64(len(files))})
		}
		return len(files), err
	})
}
