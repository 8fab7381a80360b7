package device

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/lookaside/tree"
	"github.com/caravanfs/caravanfs/internal/sys/watchdog"
	"github.com/caravanfs/caravanfs/lookaside"
)

const (
	// A foreign index is recognised by its first bytes, and a plain folder by its first names.
	identifyingBytes = 64 << 10
	identifyingNames = 4096
	// mediumPatience is how long one medium may hold up the search of the others.
	mediumPatience = 2 * time.Second
)

// whereNow returns the path at which a remembered source is plugged in, or the
// one where it was last seen.
func whereNow(ctx context.Context, r lookaside.Request) string {
	isIt := func(path string) bool { return identify(path) == r.ID }
	if r.ID == "" || isIt(r.Path) {
		return r.Path
	}
	// A folder's names change as people work in it: then it has not moved.
	if _, err := witnessOf(r.Path); err == nil && strings.HasPrefix(r.ID, folderMark) {
		return r.Path
	}
	if moved := searchMedia(ctx, r, r.Path, isIt); moved != "" {
		return moved
	}
	return r.Path
}

// searchMedia looks for what was at path. Its mount point is not known, so every
// ending of the path is tried on every medium.
func searchMedia(ctx context.Context, r lookaside.Request, path string, isIt func(string) bool) string {
	for _, point := range r.Media {
		search := [2]string{point, path}
		if _, stuck := searches.LoadOrStore(search, nil); stuck {
			continue
		}
		found, _ := watchdog.Call[string]{Limit: mediumPatience, Work: func(func()) string {
			defer searches.Delete(search)
			for rest, more := path, true; more; {
				_, rest, more = strings.Cut(rest, "/")
				if place := filepath.Join(point, rest); isIt(place) {
					return place
				}
			}
			return ""
		}}.Do(ctx)
		if found != "" {
			return found
		}
		r.Alive()
	}
	return ""
}

// searches has those under way, so that each poll does not strand another
// thread on a frozen medium.
var searches sync.Map

// identify returns the ID that the source at path would have, or "" if there is none.
func identify(path string) string {
	var id string
	if file, err := indexFile(path); err == nil && file != "" {
		id, _ = identifyIndex(file)
	} else if err == nil {
		id, _ = identifyFolder(path)
	}
	return id
}

func identifyIndex(file string) (string, error) {
	f, _, err := openRegular(file)
	if err != nil {
		return "", err
	}
	defer func() { _ = f.Close() }()
	header, err := index.ReadHeader(f)
	if err != nil || header.Format == index.Native {
		return "index:" + hex.EncodeToString(header.ID[:]), err
	}
	sum := blake3.New()
	_, err = io.Copy(sum, io.NewSectionReader(f, 0, identifyingBytes))
	return fmt.Sprintf("file:%.16x", sum.Sum(nil)), err
}

const folderMark = "folder:"

func identifyFolder(folder string) (string, error) {
	names, err := firstNames(folder, identifyingNames)
	if err != nil {
		return "", err
	}
	slices.Sort(names)
	sum := blake3.Sum256([]byte(strings.Join(names, "/")))
	return folderMark + hex.EncodeToString(sum[:16]), nil
}

// witnessOf returns a path in folder. While that exists the device is plugged
// in, and asking costs less than listing.
func witnessOf(folder string) (string, error) {
	names, err := firstNames(folder, 1)
	if err != nil {
		return "", err
	}
	return filepath.Join(folder, names[0]), nil
}

// firstNames takes an empty folder for the mount point of an unplugged device.
func firstNames(folder string, limit int) ([]string, error) {
	f, err := os.OpenFile(folder, os.O_RDONLY|tree.OnlyFolder, 0)
	if errors.Is(err, os.ErrNotExist) {
		return nil, lookaside.ErrAbsent
	} else if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	names, err := f.Readdirnames(limit)
	if errors.Is(err, io.EOF) {
		return nil, emptyError{}
	}
	return names, err
}

type emptyError struct{}

func (emptyError) Error() string { return index.ErrEmpty.Error() }
func (emptyError) Unwrap() error { return lookaside.ErrAbsent }
