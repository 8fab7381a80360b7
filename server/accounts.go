package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
)

// rotationsADay bounds what users can add to the accounts by themselves, since every key is remembered.
const rotationsADay = 10

// accountsService lets administrators manage users, volumes and rights.
type accountsService struct {
	pb.UnimplementedAccountsServer
	registry *registry
	guard    *guard
	logger   *slog.Logger
}

// change returns once this server has ended the streams that plan forbids. It leaves a line in the log.
func (s *accountsService) change(ctx context.Context, plan func(*accounts.Change) error, event string, details ...slog.Attr) (*pb.Done, error) {
	if err := s.registry.book.Update(func(c *accounts.Change, _ kv.Store) error {
		// Else one who is being revoked could slip in a change that undoes it.
		if err := callOf(ctx).review(c.Directory, callerOf(ctx)); err != nil {
			return err
		}
		return plan(c)
	}); err != nil {
		return nil, err
	}
	s.logger.LogAttrs(ctx, slog.LevelInfo, event, append(details, slog.String("by", callerOf(ctx).user.Name), slog.String("from", addressOf(ctx)))...)
	_ = s.guard.review() // its watcher tries again
	return new(pb.Done), nil
}

func (s *accountsService) latest() (*accounts.Directory, error) {
	return s.registry.book.Since(time.Now())
}

func (s *accountsService) AddUser(ctx context.Context, r *pb.AddUserRequest) (*pb.Done, error) {
	return s.change(ctx, func(c *accounts.Change) error { return c.AddUser(r.User, r.Key, r.Administrator) },
		"user added", slog.String("user", r.User), slog.Bool("administrator", r.Administrator), slog.String("key", rpc.Fingerprint(r.Key)))
}

func (s *accountsService) RevokeUser(ctx context.Context, r *pb.RevokeUserRequest) (*pb.Done, error) {
	return s.change(ctx, func(c *accounts.Change) error { return c.Revoke(r.User) }, "user revoked", slog.String("user", r.User))
}

func (s *accountsService) ResumeUsers(ctx context.Context, r *pb.ResumeUsersRequest) (*pb.Done, error) {
	resume := func(c *accounts.Change) error { return c.Resume(r.Users) }
	return s.change(ctx, resume, "users resumed", slog.String("users", strings.Join(r.Users, " ")))
}

func (s *accountsService) RotateKey(ctx context.Context, r *pb.RotateKeyRequest) (*pb.Done, error) {
	who := callerOf(ctx).user
	name, grace := cmp.Or(r.User, who.Name), time.Duration(r.GraceSeconds)*time.Second
	return s.change(ctx, func(c *accounts.Change) error {
		if name != who.Name && !who.Administrator {
			return denial("only the server's administrators may replace another user's key")
		} else if c.Replaced(transport.Caller(ctx)) {
			return denial("this key has been replaced, and cannot make another; use the new one")
		} else if !who.Administrator && c.KeysAdded(name, time.Now().Add(-24*time.Hour)) > rotationsADay {
			return denial(fmt.Sprintf("%s has had more than %d new keys within a day; wait, or ask the server's administrator", name, rotationsADay))
		}
		return c.RotateKey(name, r.Key, grace)
	}, "key replaced", slog.String("user", name), slog.String("key", rpc.Fingerprint(r.Key)), slog.Duration("grace", grace))
}

func (s *accountsService) ListUsers(_ *pb.ListUsersRequest, stream pb.Accounts_ListUsersServer) error {
	d, err := s.latest()
	if err != nil {
		return err
	}
	keys := d.Keys(time.Now())
	for _, user := range d.Users() {
		message := &pb.User{
			Name: user.Name, Administrator: user.Administrator, Revoked: user.Revoked, Suspended: user.Suspended,
		}
		for _, key := range keys[user.Name] {
			described := &pb.UserKey{Key: key.Public, Added: key.Added.Unix()}
			if message.Keys = append(message.Keys, described); !key.Until.IsZero() {
				described.Ends = key.Until.Unix()
			}
		}
		if err := stream.Send(message); err != nil {
			return err
		}
	}
	return nil
}

func (s *accountsService) CreateVolume(ctx context.Context, r *pb.CreateVolumeRequest) (*pb.Done, error) {
	return s.change(ctx, func(c *accounts.Change) error { return createVolume(c, r.Volume, int64(r.Quota), r.Uid, r.Gid) },
		"volume created", slog.String("volume", r.Volume), slog.Uint64("quota", r.Quota))
}

func (s *accountsService) SetQuota(ctx context.Context, r *pb.SetQuotaRequest) (*pb.Done, error) {
	return s.change(ctx, func(c *accounts.Change) error { return c.SetQuota(r.Volume, int64(r.Quota)) },
		"quota set", slog.String("volume", r.Volume), slog.Uint64("quota", r.Quota))
}

func (s *accountsService) DeleteVolume(ctx context.Context, r *pb.DeleteVolumeRequest) (*pb.Done, error) {
	var entry accounts.Volume
	done, err := s.change(ctx, func(c *accounts.Change) (err error) {
		if entry, err = c.Volume(r.Volume); err != nil {
			return err
		}
		v, err := s.registry.open(entry)
		if err != nil {
			return err
		}
		c.RemoveVolume(entry)
		c.Batch.Put(append([]byte(tableDiscarded), entry.Prefix()...), nil)
		c.Write = func(b *kv.Batch) error { return v.Delete(b, r.WithData) }
		return nil
	}, "volume deleted", slog.String("volume", r.Volume))
	if err == nil {
		s.registry.forget(entry)
	}
	return done, err
}

func (s *accountsService) ListVolumes(_ *pb.ListVolumesRequest, stream pb.Accounts_ListVolumesServer) error {
	d, err := s.latest()
	if err != nil {
		return err
	}
	user := callerOf(stream.Context()).user
	for _, entry := range d.Volumes() {
		right := d.Right(user, entry)
		if right == access.NoRight {
			continue
		}
		var used int64
		v, err := s.registry.open(entry)
		// Its growth would tell whether a new file is the same as an old one.
		if err == nil && right >= access.MayRead {
			used, err = v.Blocks.Usage()
		}
		if err == nil {
			err = stream.Send(&pb.VolumeInfo{Name: entry.Name, Right: pb.Right(right), Quota: uint64(entry.Quota), Used: uint64(used)})
		}
		if err != nil && !errors.Is(err, home.ErrDeleted) {
			return err
		}
	}
	return nil
}

func (s *accountsService) SetRight(ctx context.Context, r *pb.SetRightRequest) (*pb.Done, error) {
	right := access.Right(r.Right)
	return s.change(ctx, func(c *accounts.Change) error { return c.SetRight(r.Volume, r.User, right) },
		"right set", slog.String("volume", r.Volume), slog.String("user", r.User), slog.String("right", right.String()))
}

func (s *accountsService) ListRights(_ *pb.ListRightsRequest, stream pb.Accounts_ListRightsServer) error {
	d, err := s.latest()
	if err != nil {
		return err
	}
	for _, grant := range d.Grants(callerOf(stream.Context()).volume) {
		if err := stream.Send(&pb.Grant{User: grant.User.Name, Right: pb.Right(grant.Right), Administrator: grant.User.Administrator}); err != nil {
			return err
		}
	}
	return nil
}
