package lab

import (
	"context"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
)

// KeyRate is how many bytes a second a Key reads and writes, together.
const KeyRate = 20e6

// A Key is a folder that is as slow as a cheap USB key. Writes wait for it. What
// has been read or written stays in the kernel's cache until it is unplugged.
type Key struct {
	// Point is where it is plugged in.
	Point string
	// Unlimited lifts the limit, for preparations.
	Unlimited atomic.Bool

	files  string
	server *fuse.Server
	mu     sync.Mutex
	// idle is when it will have done all that it has been asked.
	idle time.Time
}

// NewKey returns a blank key that is plugged in.
func (s *Session) NewKey() (k *Key, err error) {
	k = new(Key)
	if k.files, err = mkdir(s.Host, "key"); err == nil {
		err = k.plug(s)
	}
	s.atEnd(k.unplug)
	return k, err
}

// Replug moves the key to a new place, so that nothing of it is cached.
func (k *Key) Replug(s *Session) error {
	if err := k.unplug(); err != nil {
		return err
	}
	return k.plug(s)
}

func (k *Key) plug(s *Session) (err error) {
	if k.Point, err = os.MkdirTemp(s.Host.Home, "medium"); err != nil {
		return err
	}
	root := &keyNode{&fs.LoopbackNode{RootData: &fs.LoopbackRoot{Path: k.files}}, k}
	second := time.Second
	k.server, err = fs.Mount(k.Point, root, &fs.Options{
		EntryTimeout: &second, AttrTimeout: &second,
		MountOptions: fuse.MountOptions{DirectMount: os.Geteuid() == 0, MaxWrite: 1 << 20, DisableSplice: true, ExplicitDataCacheControl: true},
	})
	return err
}

func (k *Key) unplug() error {
	server := k.server
	if k.server = nil; server == nil {
		return nil
	}
	return server.Unmount()
}

func (k *Key) transfer(bytes int) {
	if k.Unlimited.Load() {
		return
	}
	k.mu.Lock()
	if now := time.Now(); k.idle.Before(now) {
		k.idle = now
	}
	k.idle = k.idle.Add(time.Duration(float64(bytes) / KeyRate * float64(time.Second)))
	done := k.idle
	k.mu.Unlock()
	// Shorter sleeps overshoot, and the next transfer pays the debt.
	if wait := time.Until(done); wait > 2*time.Millisecond {
		time.Sleep(wait)
	}
}

type keyNode struct {
	*fs.LoopbackNode
	key *Key
}

func (n *keyNode) WrapChild(_ context.Context, child fs.InodeEmbedder) fs.InodeEmbedder {
	return &keyNode{child.(*fs.LoopbackNode), n.key}
}

func (n *keyNode) Open(ctx context.Context, flags uint32) (fs.FileHandle, uint32, syscall.Errno) {
	f, _, errno := n.LoopbackNode.Open(ctx, flags)
	return n.slow(f), fuse.FOPEN_KEEP_CACHE, errno
}

func (n *keyNode) Create(ctx context.Context, name string, flags, mode uint32, out *fuse.EntryOut) (*fs.Inode, fs.FileHandle, uint32, syscall.Errno) {
	node, f, _, errno := n.LoopbackNode.Create(ctx, name, flags, mode, out)
	return node, n.slow(f), fuse.FOPEN_KEEP_CACHE, errno
}

// plainFile leaves out what would let the kernel go past the limit, or lock the file underneath.
type plainFile interface {
	fs.FileReader
	fs.FileWriter
	fs.FileReleaser
	fs.FileFsyncer
	fs.FileGetattrer
	fs.FileSetattrer
}

type slowFile struct {
	plainFile
	key *Key
}

func (n *keyNode) slow(f fs.FileHandle) fs.FileHandle {
	if plain, ok := f.(plainFile); ok {
		return &slowFile{plain, n.key}
	}
	return nil
}

func (f *slowFile) Read(ctx context.Context, buf []byte, offset int64) (fuse.ReadResult, syscall.Errno) {
	f.key.transfer(len(buf))
	return f.plainFile.Read(ctx, buf, offset)
}

func (f *slowFile) Write(ctx context.Context, data []byte, offset int64) (uint32, syscall.Errno) {
	f.key.transfer(len(data))
	return f.plainFile.Write(ctx, data, offset)
}
