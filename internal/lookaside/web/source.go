package web

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"net/http"
	"net/url"
	"path"
	"strings"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/internal/lookaside/shelf"
	"github.com/caravanfs/caravanfs/lookaside"
)

// checkEvery is the time between two looks at the index, each of which costs a request.
const checkEvery = 30 * time.Second

var errChanged = errors.New("the index has changed")

// A source is a folder on a web server.
type source struct {
	*shelf.Shelf
	client        client
	info          lookaside.Info
	index, folder *url.URL
	// version tells the index that was read from a later one.
	version string
	// checked is when Check last found all well, in Unix nanoseconds.
	checked atomic.Int64
	// noRanges says that the server sends only whole files.
	noRanges atomic.Bool
}

func (s *source) Info() lookaside.Info { return s.Describe(s.info) }

func (s *source) MayHave(w lookaside.Want) bool {
	return (w.Block.Offset == 0 || w.Block.IsRecipe() || !s.noRanges.Load()) && s.Shelf.MayHave(w)
}

func (s *source) Read(ctx context.Context, name string, offset, length int64) iter.Seq2[shelf.Range, error] {
	return func(yield func(shelf.Range, error) bool) {
		// mklka writes "/a" for the "a" beside the index. No name may lead out of the folder.
		if name = path.Clean(strings.TrimLeft(name, "/")); name == ".." || strings.HasPrefix(name, "../") || offset > 0 && s.noRanges.Load() {
			return
		}
		reply, err := s.client.ask(ctx, http.MethodGet, below(s.folder, name), fmt.Sprintf("bytes=%d-%d", offset, offset+max(length, 1)-1))
		if err != nil {
			yield(shelf.Range{}, err)
			return
		}
		defer func() { _ = reply.Body.Close() }()
		if r, found, err := s.rangeIn(reply, offset); found || err != nil {
			yield(r, err)
		}
	}
}

func (s *source) rangeIn(reply *http.Response, offset int64) (r shelf.Range, found bool, err error) {
	switch status := reply.StatusCode; {
	case status == http.StatusPartialContent:
		start, size, ok := parseContentRange(reply.Header.Get("Content-Range"))
		if !ok || start != offset {
			return r, false, errors.New("the web server sent another range than was asked for")
		}
		return shelf.Range{Reader: reply.Body, FileSize: size}, true, nil
	case status == http.StatusOK && offset == 0:
		return shelf.Range{Reader: reply.Body, FileSize: reply.ContentLength}, true, nil
	case status == http.StatusOK && (reply.ContentLength < 0 || reply.ContentLength > offset):
		s.noRanges.Store(true)
		return r, false, nil
	case status == http.StatusOK || status == http.StatusRequestedRangeNotSatisfiable:
		// The file ends before the range.
		return shelf.Range{Reader: io.MultiReader()}, true, nil
	case isMissing(status):
		return r, false, nil
	}
	return r, false, refusal(reply.StatusCode)
}

// parseContentRange reads "bytes 0-9/100". A size that the server does not know is as large as can be.
func parseContentRange(header string) (start, size int64, ok bool) {
	var end int64
	if known, unknown := strings.CutSuffix(header, "/*"); unknown {
		header = fmt.Sprintf("%s/%d", known, int64(math.MaxInt64))
	}
	_, err := fmt.Sscanf(header, "bytes %d-%d/%d", &start, &end, &size)
	return start, size, err == nil && 0 <= start && start <= end && end < size
}

// isMissing includes "forbidden", which object stores say of what they lack.
func isMissing(status int) bool {
	return status == http.StatusNotFound || status == http.StatusGone || status == http.StatusForbidden
}

func refusal(status int) error {
	return fmt.Errorf("the web server answers %d %s; see its log", status, http.StatusText(status))
}

func (s *source) askOfIndex(ctx context.Context, method string) (*http.Response, error) {
	reply, err := s.client.ask(ctx, method, s.index, "")
	if err != nil || reply.StatusCode == http.StatusOK {
		return reply, err
	}
	if _ = reply.Body.Close(); isMissing(reply.StatusCode) {
		return nil, errNoIndex
	}
	return nil, refusal(reply.StatusCode)
}

func versionOf(reply *http.Response) string {
	return reply.Header.Get("ETag") + reply.Header.Get("Last-Modified")
}

func (s *source) Present(ctx context.Context) error {
	err := s.look(ctx)
	if err != nil {
		s.checked.Store(0)
	}
	if errors.Is(err, errChanged) {
		return nil
	}
	return err
}

func (s *source) Check(ctx context.Context) error {
	if time.Since(time.Unix(0, s.checked.Load())) < checkEvery {
		return nil
	}
	err := s.look(ctx)
	if err == nil {
		s.checked.Store(time.Now().UnixNano())
	}
	return err
}

func (s *source) look(ctx context.Context) error {
	reply, err := s.askOfIndex(ctx, http.MethodHead)
	if err != nil {
		return err
	}
	if _ = reply.Body.Close(); versionOf(reply) != s.version {
		return errChanged
	}
	return nil
}

func (s *source) Close() error {
	s.client.transport.CloseIdleConnections()
	return nil
}
