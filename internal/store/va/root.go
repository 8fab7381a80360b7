package va

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// MaxHosts bounds the hosts of one VA.
const MaxHosts = 64

// A Root says what is on a VA, and what its hosts have. Roots are shared:
// change only the one in an Edit.
type Root struct {
	// Identity is the same for a VA and those that replace it. With no server it is the volume's.
	Identity [16]byte
	// Instance tells a VA from those that replace it.
	Instance uint64
	// Turn counts the roots written, across replacements.
	Turn uint64
	Size int64
	// Top is the volume's first record, or nil if its home is a server.
	Top *volume.Node
	// Head is the log's newest position: with a server, the newest that the VA has seen.
	Head volume.Position
	// Bundles counts what has been recorded for a server's volume.
	Bundles uint64
	Hosts   []Host
	// Here is what the VA carries.
	Here Set
	runs []run
}

// A Standing is a host's place among those of a VA.
type Standing uint8

const (
	// Member is the usual one.
	Member Standing = iota
	// Awaited hosts are members that have yet to help rebuild a lost VA.
	Awaited
	// Removed hosts are remembered so that older knowledge cannot bring them back.
	Removed
)

// A Host is what a VA knows of one computer.
type Host struct {
	Name     string
	Standing Standing
	// Since is the turn at which it was last added or removed.
	Since uint64
	// Cache tells the host's cache from others with its name. It is zero until one connects.
	Cache uint64
	// Turn is the last one that it wrote. A VA that says less than the host does is an old copy.
	Turn uint64
	// Has is what it held durably then.
	Has Set
	// Unrecorded is the work that it had then, and that the VA had yet to take.
	Unrecorded Backlog
	// SharesDisk says that the VA then lay on the same disk as the host's cache.
	SharesDisk bool
	// Owed counts the bytes of content whose names it had recorded, and that the VA had yet to take.
	Owed int64
}

// A Backlog counts changes, and the bytes of their content.
type Backlog struct {
	Changes int
	Bytes   int64
}

// CheckHostName says why a host cannot have a name, if so.
func CheckHostName(name string) error {
	if name == "" || len(name) > volume.MaxHost || strings.ContainsFunc(name, func(r rune) bool { return r == ',' || unicode.IsSpace(r) || !unicode.IsPrint(r) }) {
		return fmt.Errorf("%q cannot name a host; use 1 to %d bytes, with no commas or spaces", name, volume.MaxHost)
	}
	return nil
}

// AddHost makes a name that of a host that has nothing yet.
func (r *Root) AddHost(name string) error {
	if err := CheckHostName(name); err != nil {
		return err
	}
	if h := r.Host(name); (h == nil || h.Standing == Removed) && len(r.Members()) == MaxHosts {
		return fmt.Errorf("a VA has at most %d hosts; remove one first", MaxHosts)
	}
	r.SetHost(Host{Name: name, Since: r.Turn})
	return nil
}

// SetHost adds a host's record, or replaces it.
func (r *Root) SetHost(h Host) {
	if old := r.Host(h.Name); old != nil {
		*old = h
	} else {
		r.Hosts = append(r.Hosts, h)
	}
}

// Host returns the record of a host, or nil.
func (r *Root) Host(name string) *Host {
	if i := slices.IndexFunc(r.Hosts, func(h Host) bool { return h.Name == name }); i >= 0 {
		return &r.Hosts[i]
	}
	return nil
}

// Members returns the hosts that have not been removed.
func (r *Root) Members() []Host {
	return slices.DeleteFunc(slices.Clone(r.Hosts), func(h Host) bool { return h.Standing == Removed })
}

// Awaited names the hosts that a rebuild has yet to visit.
func (r *Root) Awaited() (names []string) {
	for _, h := range r.Hosts {
		if h.Standing == Awaited {
			names = append(names, h.Name)
		}
	}
	return names
}

// Everywhere returns what every host has, which is nothing if there is only one.
func (r *Root) Everywhere() Set {
	members := r.Members()
	if len(members) < 2 {
		return nil
	}
	all := members[0].Has
	for _, h := range members[1:] {
		all = all.Within(h.Has)
	}
	return all
}

// WithOthers returns what the hosts other than the named one have between them.
func (r *Root) WithOthers(name string) (has Set) {
	for _, h := range r.Members() {
		if h.Name != name {
			has = has.With(h.Has...)
		}
	}
	return has
}

// Copies returns what the VA or some host has, and the part of it that only one of them has.
func (r *Root) Copies() (all, once Set) {
	all, once = r.Here, r.Here
	for _, h := range r.Members() {
		all, once = all.With(h.Has...), once.Without(h.Has).With(h.Has.Without(all)...)
	}
	return all, once
}

// OnOneDisk returns what the loss of a single disk could take. The VA and the hosts
// whose disk it shares count as one.
func (r *Root) OnOneDisk() Set {
	disks := Root{Here: r.Here}
	for _, h := range r.Members() {
		if h.SharesDisk {
			disks.Here = disks.Here.With(h.Has...)
		} else {
			disks.Hosts = append(disks.Hosts, h)
		}
	}
	_, once := disks.Copies()
	return once
}

// Clone returns a copy that can be changed.
func (r *Root) Clone() *Root {
	c := *r
	c.Hosts, c.runs = slices.Clone(r.Hosts), slices.Clone(r.runs)
	return &c
}

// Encode packs the root.
func (r *Root) Encode() []byte {
	var w wire.Writer
	w.Fixed(r.Identity[:])
	for _, n := range []uint64{r.Instance, r.Turn, uint64(r.Size), r.Bundles} {
		w.Uint(n)
	}
	w.Bytes(r.Head.Encode())
	if w.Bool(r.Top != nil); r.Top != nil {
		w.Bytes(volume.EncodeNodes(r.Top))
	}
	w.Uint(uint64(len(r.Hosts)))
	for _, h := range r.Hosts {
		w.Text(h.Name)
		for _, n := range []uint64{uint64(h.Standing), h.Since, h.Cache, h.Turn} {
			w.Uint(n)
		}
		h.Has.Write(&w)
	}
	r.Here.Write(&w)
	w.Uint(uint64(len(r.runs)))
	for _, run := range r.runs {
		w.Uint(uint64(run.stream))
		w.Uint(uint64(run.keys))
		run.covers.Write(&w)
	}
	for _, h := range r.Hosts {
		w.Uint(uint64(h.Unrecorded.Changes))
		w.Uint(uint64(h.Unrecorded.Bytes))
		w.Bool(h.SharesDisk)
	}
	for _, h := range r.Hosts {
		w.Uint(uint64(h.Owed))
	}
	return w.Buf
}

// DecodeRoot reverses Encode.
func DecodeRoot(data []byte) (*Root, error) {
	in, r := wire.NewReader(data), new(Root)
	in.Fixed(r.Identity[:])
	r.Instance, r.Turn, r.Size, r.Bundles = in.Uint(), in.Uint(), int64(in.UpTo(1<<62)), in.Uint()
	var errHead, errTop error
	r.Head, errHead = volume.DecodePosition(in.Bytes(len(data)))
	if in.Bool() {
		r.Top, errTop = volume.DecodeNode(in.Bytes(len(data)))
	}
	for range in.Count(len(data)) {
		r.Hosts = append(r.Hosts, Host{
			Name: in.Text(volume.MaxHost), Standing: Standing(in.UpTo(uint64(Removed))),
			Since: in.Uint(), Cache: in.Uint(), Turn: in.Uint(), Has: ReadSet(in),
		})
	}
	r.Here = ReadSet(in)
	for range in.Count(len(data)) {
		r.runs = append(r.runs, run{Stream(in.Uint()), int(in.UpTo(1 << 30)), ReadSet(in)})
	}
	// The first release's roots end here.
	if in.More() {
		for i := range r.Hosts {
			r.Hosts[i].Unrecorded = Backlog{int(in.UpTo(1 << 30)), int64(in.UpTo(1 << 62))}
			r.Hosts[i].SharesDisk = in.Bool()
		}
	}
	for i := 0; i < len(r.Hosts) && in.More(); i++ {
		r.Hosts[i].Owed = int64(in.UpTo(1 << 62))
	}
	if err := errors.Join(errHead, errTop, in.Close()); err != nil {
		return nil, err
	}
	return r, nil
}
