package stores

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/services"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// A storm is three servers on one store, their clients, and what goes wrong.
type storm struct {
	*testing.T
	// long says that faults last, and that the clients hurry.
	long      bool
	random    *rand.Rand
	store     *services.Store
	servers   []*cfstest.Server
	addresses []string
	key       *rpc.Key

	// ctx ends with the first client's failure.
	ctx       context.Context
	clients   *errgroup.Group
	calm      atomic.Bool
	writers   []*writer
	witnesses []*witness
	// collections counts those that have ended well, and collected the blocks that they have removed.
	collections, collected atomic.Int64
}

// CARAVANFS_FAULTS sets the number of faults, and makes each last longer.
func TestThreeServersLoseNothingAndKeepOneOrderWhileAllFails(t *testing.T) {
	c := cfstest.New(t)
	rounds, _ := strconv.Atoi(os.Getenv("CARAVANFS_FAULTS"))
	s := &storm{T: t, long: rounds > 0, random: rand.New(rand.NewPCG(1, uint64(rounds))), store: c.Services().NewStore()}
	for range 3 {
		server := c.ServeOn(s.store, "--keep-history", "0", "--gc-every", "3s")
		s.servers, s.addresses = append(s.servers, server), append(s.addresses, server.Addr)
	}
	var err error
	s.key, err = rpc.LoadKey(s.store.Key)
	cfstest.Check(t, err)
	ctx, stop := context.WithCancel(t.Context())
	s.clients, s.ctx = errgroup.WithContext(ctx)
	defer func() {
		if stop(); !errors.Is(s.clients.Wait(), context.Canceled) {
			t.Error(context.Cause(s.ctx))
		}
	}()
	s.startWitnesses()
	s.startCollector()
	resting := s.startWriters()
	laptop := c.Mount(s.servers[0], rig.MountOptions{Also: s.addresses[1:]})
	files := map[string][]byte{}

	faults := []func(){s.killServer, s.crashPostgres, s.spoil(services.S3Busy), s.spoil(services.S3Silent), s.restartPostgres, s.spoil(services.S3Forgetful), s.freezeServer}
	if !s.long {
		rounds = 4
	}
	for round := range rounds {
		name := fmt.Sprint("laptop-", round%5)
		files[name] = noise(100+round, 1+s.random.IntN(600<<10))
		cfstest.Check(t, os.WriteFile(laptop.Path(name), files[name], 0o644))
		faults[round%len(faults)]()
		s.awaitProgress()
	}
	s.calm.Store(true)
	s.await("the writers to stop", func() bool { return int(resting.Load()) == len(s.writers) })
	laptop.Sync()
	s.verifyOrder()

	acks := 0
	s.servers[1].Run("gc")
	fresh := c.Mount(s.servers[2], rig.MountOptions{})
	for _, w := range s.writers {
		acks += len(w.acks)
		for name, data := range w.data {
			files[name] = data
		}
	}
	for name, data := range files {
		if got, err := os.ReadFile(fresh.Path(name)); !bytes.Equal(got, data) {
			t.Errorf("%s has %d bytes (%v), and not the %d that were acknowledged", name, len(got), err, len(data))
		}
	}
	if names, _ := os.ReadDir(fresh.Dir); len(names) != len(files) || s.collected.Load() == 0 {
		t.Errorf("there are %d files for %d, and %d blocks were collected", len(names), len(files), s.collected.Load())
	}
	s.servers[0].Run("check")
	t.Logf("%d faults, %d acknowledged commits, %d entries, %d collections that removed %d blocks, %d spoiled requests to S3",
		rounds, acks, s.witnesses[0].position().Seq, s.collections.Load(), s.collected.Load(), s.store.S3.Spoiled.Load())
}

func (s *storm) await(what string, done func() bool) {
	s.Helper()
	cfstest.Eventually(s, what, func() bool { return s.ctx.Err() != nil || done() })
	if s.ctx.Err() != nil {
		s.FailNow()
	}
}

func (s *storm) pause(ordinary, hurried time.Duration) {
	if s.long {
		ordinary = hurried
	}
	time.Sleep(ordinary)
}

func (s *storm) startWitnesses() {
	for i, address := range s.addresses {
		w := &witness{caller: caller{key: s.key, addresses: []string{address}}, cache: uint64(i + 1), seen: map[volume.ID]uint64{}}
		cfstest.Check(s, w.persist(s.ctx, func(conn *transport.Conn) error {
			hello, err := pb.NewVolumesClient(conn).Hello(s.ctx, &pb.HelloRequest{Volume: mainVolume})
			if err == nil {
				w.at, err = volume.DecodePosition(hello.Head)
			}
			return errors.Join(err, w.pin(s.ctx, conn))
		}))
		s.witnesses = append(s.witnesses, w)
		s.clients.Go(func() error {
			defer w.hangUp()
			return w.persist(s.ctx, func(conn *transport.Conn) error { return w.follow(s.ctx, conn) })
		})
	}
}

func (s *storm) startWriters() (resting *atomic.Int64) {
	resting = new(atomic.Int64)
	count := 3
	if s.long {
		count = 6
	}
	for i := range count {
		w := &writer{
			caller: caller{key: s.key, addresses: slices.Concat(s.addresses[i%3:], s.addresses[:i%3])}, name: fmt.Sprint("writer", i),
			random: rand.New(rand.NewPCG(2, uint64(i))), files: map[string]*volume.Op{}, data: map[string][]byte{},
		}
		s.writers = append(s.writers, w)
		s.clients.Go(func() (err error) {
			defer resting.Add(1)
			defer w.hangUp()
			for origin := volume.NewOrigin(); err == nil && !s.calm.Load(); s.pause(100*time.Millisecond, 10*time.Millisecond) {
				if err = w.write(s.ctx, origin); err == nil {
					err = w.readBack(s.ctx)
				}
				// Else all would end up with the server that has been spared longest.
				if w.random.IntN(20) == 0 {
					w.hangUp()
				}
			}
			return err
		})
	}
	return resting
}

func (s *storm) startCollector() {
	c := &caller{key: s.key, addresses: s.addresses}
	s.clients.Go(func() (err error) {
		for ; err == nil && !s.calm.Load(); s.pause(300*time.Millisecond, 50*time.Millisecond) {
			err = c.persist(s.ctx, s.collect)
			c.hangUp()
		}
		return err
	})
}

func (s *storm) collect(conn *transport.Conn) error {
	stream, err := pb.NewRetentionClient(conn).Collect(s.ctx, new(pb.CollectRequest))
	problem := ""
	for err == nil {
		var reply *pb.CollectReply
		reply, err = stream.Recv()
		problem += reply.GetVolume().GetProblem()
		s.collected.Add(reply.GetVolume().GetBlocks())
	}
	if problem != "" && !strings.Contains(problem, "out of reach") && !strings.Contains(problem, "another collection") {
		return errors.New(problem)
	} else if err = unlessEnd(err); err == nil && problem == "" {
		s.collections.Add(1)
	}
	return err
}

func (s *storm) awaitWriters() {
	for _, w := range s.writers {
		goal := w.count.Load() + 3
		s.await(w.name+" to go on", func() bool { return w.count.Load() >= goal })
	}
}

func (s *storm) awaitProgress() {
	s.awaitWriters()
	goal := s.collections.Load() + 1
	s.await("a collection", func() bool { return s.collections.Load() >= goal })
}

func (s *storm) killServer() {
	// The first is the one that the mount starts with.
	server := s.servers[0]
	if s.long {
		server = s.servers[s.random.IntN(len(s.servers))]
	}
	server.Kill()
	s.awaitWriters()
	server.Start()
}

// freezeServer may catch it with the volume's lock, or in the middle of a collection that it later goes on with.
func (s *storm) freezeServer() {
	server := s.servers[s.random.IntN(len(s.servers))]
	cfstest.Check(s, server.Signal(syscall.SIGSTOP))
	s.awaitProgress()
	cfstest.Check(s, server.Signal(syscall.SIGCONT))
}

func (s *storm) crashPostgres() {
	s.store.Postgres.Crash()
	s.pause(0, time.Duration(s.random.IntN(3000))*time.Millisecond)
	cfstest.Check(s, s.store.Postgres.Start())
}

func (s *storm) restartPostgres() {
	cfstest.Check(s, errors.Join(s.store.Postgres.Stop(), s.store.Postgres.Start()))
}

func (s *storm) spoil(fault services.S3Fault) func() {
	return func() {
		goal := s.store.S3.Spoiled.Load() + 2
		s.store.S3.Fail(fault)
		defer s.store.S3.Fail(services.S3Healthy)
		s.await("requests to S3", func() bool { return s.store.S3.Spoiled.Load() >= goal })
		// At times that is longer than a server goes on trying.
		if s.pause(0, time.Duration(s.random.IntN(4000))*time.Millisecond); fault == services.S3Silent {
			s.pause(0, time.Duration(s.random.IntN(2))*22*time.Second)
		}
	}
}

// verifyOrder compares positions, each of which hashes the whole order of operations before it.
func (s *storm) verifyOrder() {
	var head volume.Position
	c := &caller{key: s.key, addresses: s.addresses}
	defer c.hangUp()
	cfstest.Check(s, c.persist(s.ctx, func(conn *transport.Conn) error {
		hello, err := pb.NewVolumesClient(conn).Hello(s.ctx, &pb.HelloRequest{Volume: mainVolume})
		if err == nil {
			head, err = volume.DecodePosition(hello.Head)
		}
		return err
	}))
	for i, witness := range s.witnesses {
		s.await("each server to show the whole log", func() bool { return witness.position().Seq >= head.Seq })
		if witness.position() != head {
			s.Errorf("server %d has shown a log that leads to %v, and the head is %v", i, witness.position(), head)
		}
		for _, w := range s.writers {
			for _, a := range w.acks {
				if seq := witness.seen[a.op]; seq == 0 || seq > a.seq {
					s.Errorf("%v was acknowledged by entry %d, and server %d has it in %d", a.op, a.seq, i, seq)
				}
			}
		}
	}
}
