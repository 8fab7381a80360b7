package repair

import (
	"cmp"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

var changeNames = map[volume.OpKind]string{
	volume.OpCreate: "creation", volume.OpUpdate: "change", volume.OpLink: "link", volume.OpRemove: "deletion",
	volume.OpRename: "move", volume.OpExchange: "move", volume.OpGroup: "repair",
}

// Rejections returns those that no repair has dismissed, oldest first.
func (r *Repairer) Rejections() []api.Rejection {
	var noted []view.Rejection
	r.View.Read(func(tx *view.Tx) { noted, _ = tx.Rejections() })
	all := make([]api.Rejection, len(noted))
	for i, n := range noted {
		all[i] = api.Rejection{Path: n.Path, Change: changeNames[n.Kind], Time: n.Time.Time(), Kept: n.Kept, Lost: n.Lost}
	}
	return all
}

// dismiss forgets the rejections of the paths that match, and counts them.
func (r *Repairer) dismiss(matches func(path string) bool) (count int, err error) {
	err = r.View.With(func(tx *view.Tx) error {
		noted, err := tx.Rejections()
		noted = slices.DeleteFunc(noted, func(n view.Rejection) bool { return !matches(n.Path) })
		count = len(noted)
		return cmp.Or(err, tx.Dismiss(noted))
	})
	return count, err
}
