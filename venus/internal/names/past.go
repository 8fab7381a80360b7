package names

import (
	"context"
	"fmt"
	"path"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// PastPath is where a path can be read as it was at a sequence number.
func PastPath(seq uint64, at string) string {
	return path.Join(volume.SnapshotsName, volume.Numbered(seq).Name(), at)
}

// NoSnapshot is the error for a name that none has.
type NoSnapshot string

func (name NoSnapshot) Error() string {
	return fmt.Sprintf("there is no snapshot %q; cfs snapshot list shows them", string(name))
}

// Snapshot returns the top of a snapshot, or for a name such as @12 that of a numbered state.
func (l *Lister) Snapshot(ctx context.Context, name string) (*volume.Node, error) {
	_, err := l.Node(ctx, volume.Snapshots)
	var top *volume.Node
	if err == nil && volume.CheckName(name) == nil {
		top, err = l.Lookup(ctx, volume.Link{Dir: volume.Snapshots, Name: name})
	}
	if top == nil && err == nil {
		err = NoSnapshot(name)
	}
	return top, err
}
