package vm

import (
	"context"
	"fmt"
	"path"
	"strconv"
	"strings"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
)

// An order file has a line for each chunk that a run needed, as in "memory 12".
const mostOrder = 2 << 20

// parseOrder passes over bad lines, since an order is only a hint. Its paths are file names.
func parseOrder(data []byte) (order []api.Extent) {
	for line := range strings.Lines(string(data)) {
		name, number, _ := strings.Cut(strings.TrimSpace(line), " ")
		chunk, err := strconv.ParseInt(number, 10, 64)
		if err == nil && chunk >= 0 && chunk < content.MaxSize/content.ChunkSize && (name == diskFile || name == memoryFile) {
			order = append(order, api.Extent{Path: name, Offset: chunk * content.ChunkSize, Length: content.ChunkSize})
		}
	}
	return order
}

// order returns the chunks of a version that its start will probably need first.
func (v *VM) order(n version, m manifest) (order []api.Extent) {
	data, _ := v.files.read(n.file(orderFile), mostOrder)
	for _, e := range parseOrder(data) {
		if e.Path == diskFile || m.Guest != nil {
			e.Path = v.inVolume(n.file(e.Path))
			order = append(order, e)
		}
	}
	return order
}

// saveOrder notes what the guest has needed of the working copy, which is still open.
func (v *VM) saveOrder(ctx context.Context, m manifest) error {
	paths := []string{v.inVolume(v.work(diskFile))}
	if m.Guest != nil {
		paths = append(paths, v.inVolume(v.work(memoryFile)))
	}
	order, err := control.ReadOrder(ctx, v.mount, paths)
	if err != nil {
		return err
	}
	var text []byte
	for _, e := range order {
		text = fmt.Appendf(text, "%s %d\n", path.Base(e.Path), e.Offset/content.ChunkSize)
	}
	return v.files.write(v.work(orderFile), text)
}

// A topUp fetches the rest of a resumed guest's memory, without which the guest
// would not survive the loss of the link. It waits until the link has been idle,
// so as not to slow the resume.
type topUp struct {
	rest     []api.Extent
	received int64
	looks    int
}

func (t *topUp) consider(ctx context.Context, v *VM) {
	const mostLooks = 600
	if t.rest == nil {
		return
	}
	status, err := control.Status(ctx, v.mount)
	idle := t.looks > 0 && status.BytesFromServer == t.received
	t.looks, t.received = t.looks+1, status.BytesFromServer
	if err == nil && (idle || t.looks > mostLooks) {
		_ = control.Prefetch(ctx, v.mount, t.rest)
		t.rest = nil
	}
}
