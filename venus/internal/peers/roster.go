package peers

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/lookaside/peer"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/venus/internal/peers/routing"
)

// mostFound bounds the contacts that no one has named.
const mostFound = 48

// How a contact was found.
const (
	byServer = "server"
	byMDNS   = "mdns"
	byName   = "lka"
)

// A roster is the contacts, and who wants each of them kept.
type roster struct {
	group *Group

	mu       sync.Mutex
	contacts map[string]*contact
	// found has the addresses that the server and mDNS last gave.
	found map[string][]string
	named map[string]int
	// current is nil after a change.
	current *view
}

func newRoster(g *Group) *roster {
	return &roster{group: g, contacts: map[string]*contact{}, found: map[string][]string{}, named: map[string]int{}}
}

// learn replaces what one finder knows. A peer that it has lost stays for as
// long as it answers, as when both have lost the server.
func (r *roster) learn(finder string, addresses []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	before := r.found[finder]
	r.found[finder] = nil
	for _, text := range addresses[:min(len(addresses), mostFound)] {
		address, err := rpc.ParseAddress(text)
		if err != nil {
			continue
		}
		r.found[finder] = append(r.found[finder], address)
		if c := r.contacts[address]; c == nil && len(r.contacts) < mostFound+len(r.named) {
			r.contacts[address] = newContact(r.group, address)
		} else if c != nil && !slices.Contains(before, address) {
			c.poke()
		}
	}
}

func (r *roster) name(ctx context.Context, address string) (peer.Member, error) {
	r.mu.Lock()
	c := r.contacts[address]
	if c == nil {
		c = newContact(r.group, address)
		r.contacts[address] = c
	}
	r.named[address]++
	r.mu.Unlock()
	return member{r, c}, c.try(ctx)
}

// A member is a contact that the user has named.
type member struct {
	roster  *roster
	contact *contact
}

func (m member) Stats() peer.Stats { return m.contact.stats() }

func (m member) Release() {
	r, address := m.roster, m.contact.address
	r.mu.Lock()
	if r.named[address]--; r.named[address] == 0 {
		delete(r.named, address)
	}
	r.mu.Unlock()
	r.forgetIfUnwanted(m.contact)
}

// finders needs the lock.
func (r *roster) finders(address string) []string {
	finders := []string{}
	for _, finder := range []string{byServer, byMDNS} {
		if slices.Contains(r.found[finder], address) {
			finders = append(finders, finder)
		}
	}
	if r.named[address] > 0 {
		finders = append(finders, byName)
	}
	return finders
}

func (r *roster) forgetIfUnwanted(c *contact) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.contacts[c.address] == c && len(r.finders(c.address)) == 0 {
		c.retire()
		delete(r.contacts, c.address)
		r.current = nil
	}
}

func (r *roster) invalidate() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.current = nil
}

// view builds the trees again if anything has changed.
func (r *roster) view() *view {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.current == nil {
		r.current = newView(r.group.id, maps.Values(r.contacts))
	}
	return r.current
}

func (r *roster) list() []peer.Stats {
	v, list := r.view(), []peer.Stats{}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, address := range slices.Sorted(maps.Keys(r.contacts)) {
		s := r.contacts[address].stats()
		if a, _ := r.contacts[address].acquaintance(); v.plan.Parent(a.id) != routing.Reader {
			s.Via = v.nameOf(v.plan.Parent(a.id))
		}
		s.FoundBy = r.finders(address)
		list = append(list, s)
	}
	return list
}
