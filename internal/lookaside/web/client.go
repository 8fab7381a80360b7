package web

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/caravanfs/caravanfs/internal/lookaside/progress"
	"github.com/caravanfs/caravanfs/internal/sys/watchdog"
)

const (
	// silence frees a request that the search has long stopped waiting for.
	silence = 15 * time.Second
	// mostDrained is what may be read in vain to keep a connection.
	mostDrained = 4 << 10
)

// A client makes requests that end on lack of progress, and never on their length.
type client struct{ transport *http.Transport }

func newClient() client {
	return client{&http.Transport{
		Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true, TLSHandshakeTimeout: silence,
		MaxIdleConnsPerHost: 8, IdleConnTimeout: time.Minute, MaxResponseHeaderBytes: 64 << 10,
		// Ranges and the index's length must count the file's own bytes.
		DisableCompression: true,
	}}
}

// ask sends a request, for a range of bytes unless that is empty.
func (c client) ask(ctx context.Context, method string, u *url.URL, byteRange string) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	b := &body{ctx: ctx, cancel: cancel, dog: time.AfterFunc(silence, func() { cancel(watchdog.ErrStalled) })}
	request, err := http.NewRequestWithContext(ctx, method, u.String(), nil)
	var reply *http.Response
	if err == nil {
		request.Header.Set("User-Agent", "CaravanFS")
		if byteRange != "" {
			request.Header.Set("Range", byteRange)
		}
		reply, err = (&http.Client{Transport: c.transport}).Do(request)
	}
	if err != nil {
		b.end()
		return nil, explain(err)
	}
	b.in, reply.Body = reply.Body, b
	b.short = reply.ContentLength >= 0 && reply.ContentLength <= mostDrained
	return reply, nil
}

func explain(err error) error {
	if cause, ok := errors.AsType[*url.Error](err); ok {
		err = cause.Err
	}
	if cause, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fmt.Errorf("%w; trust its authority, as with SSL_CERT_FILE for cfs mount", cause.Err)
	}
	return fmt.Errorf("%w; check the address, and that the web server is running", err)
}

// A body reports its progress.
type body struct {
	in     io.ReadCloser
	short  bool
	ctx    context.Context
	cancel context.CancelCauseFunc
	dog    *time.Timer
}

func (b *body) Read(p []byte) (int, error) {
	n, err := b.in.Read(p)
	if n > 0 {
		b.dog.Reset(silence)
		progress.Made(b.ctx)
	}
	return n, err
}

func (b *body) Close() error {
	defer b.end()
	if b.short {
		_, _ = io.Copy(io.Discard, b.in)
	}
	return b.in.Close()
}

func (b *body) end() {
	b.dog.Stop()
	b.cancel(nil)
}
