package lookaside

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
)

var errClosed = errors.New("lookaside has been shut down")

// A roster is the ordered list of members, kept the same on disk. Searches read
// it without a lock, and its lock is never held while waiting for a device.
type roster struct {
	env     *environment
	current atomic.Pointer[[]*member]
	auto    atomic.Bool

	mu     sync.Mutex
	store  store
	closed bool
}

func restoreRoster(env *environment, st store) *roster {
	saved, err := st.load()
	if err != nil {
		env.log.Warn("cannot restore the lookaside sources", "error", err)
	}
	r := &roster{env: env, store: st}
	var members []*member
	for _, rec := range saved.sources {
		members = append(members, newMember(env, rec, st.scratch(rec), false))
	}
	r.current.Store(&members)
	r.auto.Store(saved.auto)
	for _, m := range members {
		m.start(r.saveMoved)
	}
	return r
}

func (r *roster) members() []*member { return *r.current.Load() }

func (r *roster) include(ctx context.Context, rec record, auto bool) error {
	rec.Scratch = scratchName(rec.Path)
	m := newMember(r.env, rec, r.store.scratch(rec), auto)
	if err := m.connect(ctx); err != nil {
		return err
	}
	added := false
	dropped, err := r.change(func(members []*member) []*member {
		i := slices.IndexFunc(members, m.sameAs)
		switch {
		case auto && (i >= 0 || !r.auto.Load()):
			return members
		case i >= 0:
			members[i] = m
		default:
			members = append(members, m)
		}
		added = true
		return members
	})
	if added && err == nil {
		m.start(r.saveMoved)
	} else {
		dropped = append(dropped, m)
	}
	r.retire(dropped)
	return err
}

func (r *roster) remove(matches func(*member) bool) error {
	dropped, err := r.change(func(members []*member) []*member { return slices.DeleteFunc(members, matches) })
	r.retire(dropped)
	return err
}

func (r *roster) clear() error {
	r.mu.Lock()
	r.store.tooNew = nil
	r.mu.Unlock()
	return r.remove(func(*member) bool { return true })
}

func (r *roster) setAuto(on bool) error {
	was := r.auto.Swap(on)
	err := r.remove(func(m *member) bool { return m.auto && !on })
	if err != nil {
		r.auto.Store(was)
	}
	return err
}

// saveMoved records that a member has changed its path or its identity.
func (r *roster) saveMoved() {
	if _, err := r.change(slices.Clone); err != nil && !errors.Is(err, errClosed) {
		r.env.log.Warn("cannot remember the lookaside sources", "error", err)
	}
}

// change applies edit if the result can be saved, and returns who was dropped.
func (r *roster) change(edit func([]*member) []*member) ([]*member, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return nil, errClosed
	}
	before := r.members()
	after := edit(slices.Clone(before))
	state := savedState{auto: r.auto.Load()}
	for _, m := range after {
		if !m.auto {
			state.sources = append(state.sources, *m.record())
		}
	}
	if err := r.store.save(state); err != nil {
		return nil, err
	}
	r.current.Store(&after)
	return slices.DeleteFunc(slices.Clone(before), func(m *member) bool { return slices.Contains(after, m) }), nil
}

// retire stops former members and deletes the files that no member uses.
func (r *roster) retire(dropped []*member) {
	stopAll(dropped)
	for _, m := range dropped {
		if !slices.ContainsFunc(r.members(), func(other *member) bool { return other.scratch == m.scratch }) {
			m.deleteScratch()
		}
	}
}

func (r *roster) close() {
	r.mu.Lock()
	r.closed = true
	members := *r.current.Swap(new([]*member))
	r.mu.Unlock()
	stopAll(members)
}

func stopAll(members []*member) {
	var stopped sync.WaitGroup
	for _, m := range members {
		stopped.Go(m.stop)
	}
	stopped.Wait()
}
