// Package web makes lookaside sources of indexed folders on plain web servers,
// which it reads with range requests, and is such a server itself.
//
// A web server learns which of its own files are read, and nothing of volumes.
package web

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/lookaside/progress"
	"github.com/caravanfs/caravanfs/internal/lookaside/shelf"
	"github.com/caravanfs/caravanfs/lookaside"
)

// maxIndex ends an index that never would. It is room for some five million files.
const maxIndex = 512 << 20

// Open is the lookaside.Opener for the http or https URL of a folder that has
// an index, of an index, or of a checksum list.
func Open(ctx context.Context, r lookaside.Request) (lookaside.Source, error) {
	named, err := parseURL(r.Path)
	if err != nil {
		return nil, err
	}
	s := &source{client: newClient()}
	if err := s.load(progress.With(ctx, r.Alive), named); err != nil {
		_ = s.Close()
		return nil, fmt.Errorf("%s: %w", r.Path, err)
	}
	s.info.Path = r.Path
	return s, nil
}

func parseURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	switch {
	case err != nil && strings.Contains(text, "@") || err == nil && u.User != nil:
		// The error is logged, so it must not repeat the URL.
		return nil, errors.New("a source's URL may not hold a name or password; serve the folder without them, or use a peer")
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		return nil, fmt.Errorf("%q is not a web address; write http://HOST[:PORT]/FOLDER", text)
	case u.RawQuery != "" || u.Fragment != "":
		return nil, fmt.Errorf("%s: a source's URL names a folder or a file; leave out the ? or # and what follows", below(u, "."))
	}
	return u, nil
}

// below returns the URL of a slash-separated path, which is bytes and not yet escaped.
func below(folder *url.URL, name string) *url.URL {
	return &url.URL{Scheme: folder.Scheme, Host: folder.Host, Path: path.Join("/", folder.Path, name)}
}

// load takes named for a folder, and then for a file.
func (s *source) load(ctx context.Context, named *url.URL) error {
	s.index = below(named, index.DefaultName)
	x, err := s.readIndex(ctx)
	if errors.Is(err, errNoIndex) && strings.Trim(named.Path, "/") != "" {
		s.index = below(named, ".")
		if x, err = s.readIndex(ctx); errors.Is(err, index.ErrNotIndex) {
			err = errNoIndex
		}
	}
	switch {
	case errors.Is(err, index.ErrNewer):
		return fmt.Errorf("%w; upgrade, or run mkindex on the server's folder", err)
	case errors.Is(err, index.ErrDamaged):
		return fmt.Errorf("%w; run mkindex on the server's folder", err)
	case err != nil:
		return err
	case x.Format == index.Native && x.Tree == "":
		return errors.New("the index does not lead to its folder; run mkindex on the server's folder, without -o")
	}
	s.folder = below(s.index, path.Join("..", x.Tree))
	s.Shelf = shelf.Indexed(s, x)
	s.info = lookaside.Info{Index: s.index.String(), Folder: strings.TrimSuffix(s.folder.String(), "/"), Kind: "web"}
	s.checked.Store(time.Now().UnixNano())
	return nil
}

func (s *source) readIndex(ctx context.Context) (*index.Index, error) {
	reply, err := s.askOfIndex(ctx, http.MethodGet)
	if err != nil {
		return nil, err
	}
	defer func() { _ = reply.Body.Close() }()
	s.version = versionOf(reply)
	limited := &io.LimitedReader{R: reply.Body, N: maxIndex}
	x, err := index.Read(limited)
	switch own := path.Base(s.index.Path) == index.DefaultName; {
	case limited.N == 0:
		return nil, fmt.Errorf("the index is larger than %d MiB; index smaller folders", maxIndex>>20)
	case own && (errors.Is(err, index.ErrNotIndex) || err == nil && x.Format != index.Native):
		// Some servers answer every path with a page.
		return nil, errNoIndex
	}
	return x, err
}

// errNoIndex is a lookaside.ErrAbsent in words that suit a server.
var errNoIndex error = noIndexError{}

type noIndexError struct{}

func (noIndexError) Unwrap() error { return lookaside.ErrAbsent }
func (noIndexError) Error() string {
	return "no index is served there; run mkindex on the folder, and let the server send " + index.DefaultName
}
