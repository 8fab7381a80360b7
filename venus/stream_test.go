package venus

import (
	"context"
	"testing"
	"time"
)

func (h *host) await(what string, done func() bool) {
	h.t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			h.t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func TestLargeFileTravelsWhileItIsWrittenButIsNotShown(t *testing.T) {
	const size, step = 20 << 20, 1 << 20
	w, ctx, data := newWorld(t), context.Background(), scrambled(7, size)
	a, b := w.host("a"), w.host("b")
	file, err := a.create(ctx, "large")
	must(t, err)
	for at := 0; at < size; at += step {
		must(t, a.Tree().Write(ctx, file, data[at:at+step], int64(at)))
	}
	a.await("most of the file has left", func() bool { return a.parts.Meter.Sent() > size-2*step })
	b.sync()
	if _, err := b.find(ctx, "large"); err == nil {
		t.Error("another host sees the unfinished file")
	}
	must(t, a.closeFile(ctx, file))
	a.sync()
	if sent := a.parts.Meter.Sent(); sent > size+step {
		t.Errorf("sent %d bytes for a file of %d", sent, size)
	}
	b.sync()
	b.wantFile("large", data)
}
