package venus

import (
	"cmp"

	"github.com/caravanfs/caravanfs/internal/va"
)

// VAStatus describes a Virtual-A: while it is away, as this host last saw it.
type VAStatus struct {
	Device    string `json:"device"`
	Connected bool   `json:"connected"`
	// Problem says why it is not connected, or what holds recording or replay up.
	Problem string `json:"problem,omitempty"`
	// WithServer says that the volume's home is a server.
	WithServer bool `json:"with_server"`

	// Size is the VA's limit. Used and Room are known only while it is connected.
	Size int64 `json:"size"`
	Used int64 `json:"used"`
	Room int64 `json:"room"`

	// Unrecorded is this host's work that the VA has yet to take.
	Unrecorded Amount `json:"unrecorded"`
	// OneCopy is all that the loss of a single device could take, Unrecorded included.
	OneCopy Amount   `json:"one_copy"`
	Hosts   []VAHost `json:"hosts"`
}

// An Amount is some of a volume's work. Changes that were recorded together count as one.
type Amount struct {
	Changes int   `json:"changes"`
	Bytes   int64 `json:"bytes"`
}

func amountOf(s va.Set) Amount { return Amount{int(s.Of(va.Log).Size()), s.Packs().Size()} }

// A VAHost is one of the computers that a VA travels between.
type VAHost struct {
	Name string `json:"name"`
	// Here marks the host of this mount, and Joined one that has had the VA.
	Here   bool `json:"here"`
	Joined bool `json:"joined"`
	// Awaited says that a rebuild has yet to visit it.
	Awaited bool   `json:"awaited"`
	Needs   Amount `json:"needs"`
}

func (v *Venus) vaStatus(mount Status) *VAStatus {
	root := v.va.dock.Known()
	if root == nil {
		return nil
	}
	s := &VAStatus{Device: v.va.dock.Device(), WithServer: v.va.replica == nil, Size: root.Size, Unrecorded: Amount{mount.Pending, mount.PendingBytes}}
	visit, problem := v.va.dock.Visit()
	if s.Connected = problem == nil; s.Connected {
		s.Used, s.Room = visit.Used(), visit.LastRoom()
		taking, giving := visit.Stalls()
		if problem = cmp.Or(taking, giving); !s.WithServer {
			problem = cmp.Or(taking, v.uploader.Problem(), giving)
		}
	}
	if problem != nil {
		s.Problem = problem.Error()
	}
	all, once := root.Copies()
	if s.WithServer {
		all, once, s.Unrecorded = root.Here, nil, v.uncarried(s.Unrecorded)
	}
	s.OneCopy = amountOf(once)
	s.OneCopy.Changes, s.OneCopy.Bytes = s.OneCopy.Changes+s.Unrecorded.Changes, s.OneCopy.Bytes+s.Unrecorded.Bytes
	for _, h := range root.Members() {
		s.Hosts = append(s.Hosts, VAHost{h.Name, h.Name == v.options.Host, h.Cache != 0, h.Standing == va.Awaited, amountOf(all.Without(h.Has))})
	}
	return s
}

// uncarried takes from the pending work what is on the VA.
func (v *Venus) uncarried(pending Amount) Amount {
	v.view.Lock()
	defer v.view.Unlock()
	var bytes int64
	for e := range v.view.Queue().All() {
		if e.Carried {
			pending.Changes--
			continue
		}
		for _, p := range e.Blocks {
			bytes += int64(p.BlockSize())
		}
	}
	return Amount{max(0, pending.Changes), min(bytes, pending.Bytes)}
}
