package venus

import (
	"cmp"
	"errors"

	"github.com/caravanfs/caravanfs/internal/store/va"
)

// VAStatus describes a Virtual-A: while it is away, as this host last saw it.
type VAStatus struct {
	Device    string `json:"device"`
	Connected bool   `json:"connected"`
	// Problem says why it is not connected, or what holds recording or replay up.
	Problem string `json:"problem,omitempty"`
	// WithServer says that the volume's home is a server.
	WithServer bool `json:"with_server"`
	// SameDisk says that it lies on the same disk as this host's cache, and so is no second copy.
	SameDisk bool `json:"same_disk"`

	// Size is the VA's limit. Used and Room are known only while it is connected.
	Size int64 `json:"size"`
	Used int64 `json:"used"`
	Room int64 `json:"room"`

	// Unrecorded is this host's work that the VA has yet to take.
	Unrecorded Amount `json:"unrecorded"`
	// Unshared is recorded work that neither the VA nor another host has now, though one needs it.
	Unshared Amount `json:"unshared"`
	// OneCopy is all that the loss of a single disk could take, each host's Unrecorded included.
	OneCopy Amount   `json:"one_copy"`
	Hosts   []VAHost `json:"hosts"`
}

// An Amount is some of a volume's work. Changes that were recorded together count as one.
type Amount struct {
	Changes int   `json:"changes"`
	Bytes   int64 `json:"bytes"`
}

func amountOf(s va.Set) Amount { return Amount{int(s.Of(va.Log).Size()), s.Packs().Size()} }

func (a Amount) plus(b Amount) Amount { return Amount{a.Changes + b.Changes, a.Bytes + b.Bytes} }

// A VAHost is one of the computers that a VA travels between.
type VAHost struct {
	Name string `json:"name"`
	// Here marks the host of this mount, and Joined one that has had the VA.
	Here   bool `json:"here"`
	Joined bool `json:"joined"`
	// Awaited says that a rebuild has yet to visit it.
	Awaited bool   `json:"awaited"`
	Needs   Amount `json:"needs"`
	// Unrecorded is its work that the VA had yet to take when it was last there.
	Unrecorded Amount `json:"unrecorded"`
}

func (v *Venus) vaStatus(mount Status) *VAStatus {
	root := v.va.dock.Known()
	if root == nil {
		return nil
	}
	s := &VAStatus{Device: v.va.dock.Device(), WithServer: v.va.replica == nil, Size: root.Size}
	s.Unrecorded = Amount(v.unrecorded())
	visit, problem := v.va.dock.Visit()
	if s.Connected = problem == nil; s.Connected {
		s.Used, s.Room = visit.Used(), visit.LastRoom()
		taking, giving := visit.Stalls()
		if problem = cmp.Or(taking, giving); !s.WithServer {
			problem = cmp.Or(taking, v.uploader.Problem(), giving, v.outOfDate(root))
		}
	}
	if problem != nil {
		s.Problem = problem.Error()
	}
	if me := root.Host(v.options.Host); me != nil {
		s.SameDisk = me.SharesDisk
	}
	s.Hosts = v.vaHosts(root, s.Unrecorded)
	if s.WithServer {
		s.OneCopy = Amount{Bytes: mount.Golden.Bytes}
	} else {
		s.OneCopy = amountOf(root.OnOneDisk())
		s.Unshared = amountOf(unshared(root, v.options.Host))
	}
	for _, h := range s.Hosts {
		if h.Here && s.WithServer && s.SameDisk {
			s.OneCopy = s.OneCopy.plus(Amount{mount.Pending, mount.PendingBytes})
		} else if h.Here || !s.WithServer {
			// With a server, another host may well have delivered its work since.
			s.OneCopy = s.OneCopy.plus(h.Unrecorded)
		}
	}
	return s
}

// outOfDate fails if this host and the VA do not have the whole log between them.
func (v *Venus) outOfDate(root *va.Root) error {
	if root.Here.With(v.va.dock.Ledger.Holdings().Has...).HasAll(va.Entries(0, root.Head.Seq)) {
		return nil
	}
	return errors.New("this host shows an older tree until the VA has brought the rest from another host")
}

// vaHosts takes this host's unrecorded work, since the root may have an older count.
func (v *Venus) vaHosts(root *va.Root, unrecorded Amount) (hosts []VAHost) {
	all := root.Here
	if v.va.replica != nil {
		all, _ = root.Copies()
	}
	for _, h := range root.Members() {
		host := VAHost{
			Name: h.Name, Here: h.Name == v.options.Host, Joined: h.Cache != 0, Awaited: h.Standing == va.Awaited,
			Needs: amountOf(all.Without(h.Has)), Unrecorded: Amount(h.Unrecorded),
		}
		if host.Here {
			host.Unrecorded = unrecorded
		}
		hosts = append(hosts, host)
	}
	return hosts
}

// unshared returns what only a host has, unless there is no other to give it to.
func unshared(root *va.Root, name string) va.Set {
	h := root.Host(name)
	if h == nil || len(root.Members()) < 2 {
		return nil
	}
	_, once := root.Copies()
	return once.Within(h.Has)
}

// unrecorded counts the pending work that has reached neither the VA nor the server.
func (v *Venus) unrecorded() (b va.Backlog) {
	pinned := v.cache.Usage().Pinned
	v.view.Lock()
	defer v.view.Unlock()
	for e := range v.view.Queue().All() {
		if e.Carried || e.Committed != 0 {
			continue
		}
		b.Changes++
		for _, p := range e.Blocks {
			b.Bytes += int64(p.BlockSize())
		}
	}
	// Changes may share blocks.
	b.Bytes = min(b.Bytes, pinned)
	for h := range v.tree.files.open {
		if h.file.dirty && !h.unlinked && len(v.view.Queue().About(h.id)) == 0 {
			b.Changes++
		}
	}
	return b
}
