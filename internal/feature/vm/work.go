package vm

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync"
)

// work is the path of this host's working copy, or of a file in it. Only the
// holder of the host's lock touches it, so it never meets a conflict.
func (v *VM) work(name ...string) string { return path.Join(workDir, v.host.id, path.Join(name...)) }

// copyIn makes a working copy of some files of a folder.
func (v *VM) copyIn(ctx context.Context, from string, names []string) error {
	if err := v.files.MkdirAll(v.work(), 0o777); err != nil {
		return err
	}
	for _, name := range names {
		if err := v.files.clone(ctx, path.Join(from, name), v.work(name)); err != nil {
			return err
		}
	}
	return nil
}

// copyVersion makes a working copy of a version, which must be as it was saved.
func (v *VM) copyVersion(ctx context.Context, n version, m manifest) error {
	err := v.copyIn(ctx, n.dir(), m.files())
	checked := v.work()
	if slices.ContainsFunc(m.Content.places(), func(part *string) bool { return strings.HasPrefix(*part, timedPart) }) {
		// A copy has a time of its own.
		checked = n.dir()
	}
	if err == nil {
		err = v.verify(ctx, checked, m)
	}
	if errors.Is(err, errMixed) || errors.Is(err, fs.ErrNotExist) {
		return inFile(n.dir(), errMixed, tryAnother)
	}
	return err
}

// discard starts with the origin, so that what a crash leaves is discarded too.
func (v *VM) discard() error {
	return cmp.Or(unlessMissing(v.files.Remove(v.work(originFile))), v.files.RemoveAll(v.work()))
}

// seal gives the working copy its manifest. The mount saves changes in order,
// so whatever a crash leaves, a manifest stands only beside whole files.
func (v *VM) seal(ctx context.Context, m manifest) (err error) {
	if m.Content, err = v.partsIn(ctx, v.work(), m); err != nil {
		return err
	}
	if m.Guest == nil {
		for _, name := range []string{memoryFile, devicesFile} {
			if err := unlessMissing(v.files.Remove(v.work(name))); err != nil {
				return err
			}
		}
	}
	return v.writeManifest(v.work(manifestFile), m)
}

// publish turns a sealed working copy into a version, durably.
func (v *VM) publish(aside bool) (label string, err error) {
	all, err := v.versions()
	if err != nil {
		return "", err
	}
	n := all.fresh(aside)
	if err := v.files.Rename(v.work(), n.dir()); err != nil {
		return "", err
	}
	_ = v.files.Remove(n.file(originFile)) // it does no harm there
	return all.label(n.name), v.files.sync()
}

// Saved says what became of a guest that no longer runs.
type Saved struct {
	// Version is empty if nothing had changed that could be kept.
	Version string `json:"version"`
	Event   Event  `json:"event,omitempty"`
	// Aside says that the checkout was lost, so that the version is not current.
	Aside bool `json:"aside"`
}

// settle clears the working copy away, and keeps all of it that is sound. It
// finishes a suspend that got as far as its manifest. Otherwise the memory is
// lost, and the disk is as after a power cut. Held says that the checkout has
// been this host's all along.
func (v *VM) settle(ctx context.Context, held bool) (Saved, error) {
	if _, err := v.files.Lstat(v.work()); err != nil {
		return Saved{}, unlessMissing(err)
	}
	m, err := v.readManifest(v.work(manifestFile))
	if err == nil {
		err = v.verify(ctx, v.work(), m)
	}
	changed := true
	if _, faulty := errors.AsType[fault](err); faulty || errors.Is(err, fs.ErrNotExist) || errors.Is(err, errMixed) {
		m, changed, err = v.salvage(ctx)
	}
	if err != nil {
		return Saved{}, err
	}
	saved := Saved{Event: m.Event, Aside: !held || m.Event == TakenOver}
	if !changed {
		return saved, v.discard()
	}
	saved.Version, err = v.publish(saved.Aside)
	return saved, err
}

// salvage seals the disk of a guest that has crashed, if the guest had changed it.
func (v *VM) salvage(ctx context.Context) (m manifest, changed bool, err error) {
	origin, err := v.readManifest(v.work(originFile))
	if errors.Is(err, fs.ErrNotExist) {
		// No guest has run on it.
		return m, false, nil
	}
	if err := v.dropHalfWritten(); err != nil {
		return m, false, err
	}
	m = v.next(Crashed, origin.Parent, origin.Earlier)
	now, err := v.partsIn(ctx, v.work(), m)
	if err != nil || now.Disk == origin.Content.Disk {
		return m, false, unlessMissing(err)
	}
	return m, true, v.seal(ctx, m)
}

// dropHalfWritten removes what a mount that died has kept beside the disk and the memory.
// That is the writes which the guest had not flushed, and which a power cut loses too.
func (v *VM) dropHalfWritten() error {
	names, err := v.files.names(v.work())
	for _, name := range names {
		if strings.HasPrefix(name, diskFile+".conflict-") || strings.HasPrefix(name, memoryFile+".conflict-") {
			err = cmp.Or(err, v.files.Remove(v.work(name)))
		}
	}
	return err
}

// acquire takes the checkout, and settles what a crash has left. Meanwhile it
// gets what is read next, to save round trips.
func (v *VM) acquire(ctx context.Context, force bool) (left Saved, taken taking, err error) {
	var reading sync.WaitGroup
	defer reading.Wait()
	reading.Go(func() { _, _, _, _ = v.current() })
	reading.Go(func() { _, _ = v.files.names(workDir) })
	if taken, err = v.take(ctx, force); err == nil {
		left, err = v.settle(ctx, taken.again)
	}
	return left, taken, err
}

// leave settles, and lets other hosts have the VM.
func (v *VM) leave(ctx context.Context) (Saved, error) {
	ctx = context.WithoutCancel(ctx)
	held, err := v.holds()
	if err != nil {
		return Saved{}, err
	}
	saved, err := v.settle(ctx, held)
	if err != nil {
		return saved, err
	}
	return saved, cmp.Or(v.release(ctx), v.files.sync())
}

// keep makes a version of what another host has uploaded of its disk. The
// working copy stays that host's, which may yet suspend its guest whole.
func (v *VM) keep(ctx context.Context, other *Checkout) (label string, err error) {
	theirs := path.Join(workDir, other.hostID)
	if _, err := v.files.Lstat(path.Join(theirs, diskFile)); err != nil || other.hostID == "" {
		return "", nil
	}
	origin, _ := v.readManifest(path.Join(theirs, originFile))
	m := v.next(TakenOver, origin.Parent, origin.Earlier)
	m.Host = other.Host
	if err := v.copyIn(ctx, theirs, m.files()); errors.Is(err, fs.ErrNotExist) {
		// That host has just made its own version.
		return "", v.discard()
	} else if err != nil {
		return "", err
	}
	if err := v.seal(ctx, m); err != nil {
		return "", err
	}
	return v.publish(true)
}
