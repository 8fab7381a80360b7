package server

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
	"github.com/caravanfs/caravanfs/server/internal/fairshare"
)

// heavyRequest is the size from which few of a user's requests are decoded at a time.
const heavyRequest = 128 << 10

var (
	errTooLarge  = errors.New("the request is too large")
	errUnchecked = errors.New("a handler answered before it had read its request")
	errChanged   = errors.New("the volume, or the user's right to it, has changed; connect again")
)

// A denial refuses a known user, in words for that user.
type denial string

func (d denial) Error() string { return string(d) }

// A caller is who makes a call, and what they may do with the volume that it names, if any.
type caller struct {
	user   accounts.User
	volume accounts.Volume
	right  access.Right
	share  *fairshare.Call
}

// A call is the stream that a handler sees. Nothing passes it until the first request has been allowed.
type call struct {
	grpc.ServerStream
	book   *accounts.Book
	rule   rule
	key    ed25519.PublicKey
	single bool
	share  *fairshare.Call
	end    context.CancelCauseFunc

	allowed atomic.Pointer[caller]
	// settled are accounts by which the call may go on for ever.
	settled atomic.Pointer[accounts.Directory]
}

type callKey struct{}

func callOf(ctx context.Context) *call { return ctx.Value(callKey{}).(*call) }

// callerOf describes a call whose first request has been read.
func callerOf(ctx context.Context) *caller { return callOf(ctx).allowed.Load() }

// pace fails once a call has ended, and lets other users' calls go first.
func pace(ctx context.Context) error { return callOf(ctx).share.Pace(ctx) }

// shown returns as much of a node as the caller may see. Every node that is sent below the right to read passes here.
func (c *caller) shown(n *volume.Node) *volume.Node {
	if c.right < access.MayRead {
		return n.WithoutHashes()
	}
	return n
}

// judge says whether the accounts allow a call. Before a volume is named, it judges the rest.
func (c *call) judge(d *accounts.Directory, volumeName *string) (*caller, error) {
	user, err := d.Holder(c.key, time.Now())
	who := &caller{user: user, share: c.share}
	switch {
	case err != nil:
		return who, err
	case c.rule.ofServer && !user.Administrator:
		return who, denial(fmt.Sprintf("only the server's administrators may do that, and %s is none", user.Name))
	case c.rule.right == access.NoRight || volumeName == nil || *volumeName == "" && c.rule.volumeOptional:
		return who, nil
	}
	if who.volume, err = d.Volume(*volumeName); err == nil {
		who.right = d.Right(user, who.volume)
	}
	switch {
	case who.right >= c.rule.right:
	case user.Administrator:
		return who, err
	case who.right == access.NoRight:
		// Whether it exists is not for this user to learn.
		return who, denial(fmt.Sprintf("there is no volume %.64q to which %s has a right; cfs volume list shows those", *volumeName, user.Name))
	default:
		return who, denial(fmt.Sprintf("%s may only %v the volume %q; ask its administrator for the right %v", user.Name, who.right, *volumeName, c.rule.right))
	}
	return who, nil
}

// decide refuses only on the latest accounts, since another server may just have changed them.
func (c *call) decide(volumeName *string) (*caller, error) {
	now := time.Now()
	d, err := c.book.Recent()
	if err != nil {
		return nil, err
	} else if who, err := c.judge(d, volumeName); err == nil {
		return who, nil
	}
	if d, err = c.book.Since(now); err != nil {
		return nil, err
	}
	return c.judge(d, volumeName)
}

// review says why an open call must end, if so.
// Then is what it was allowed as, or nil before its first request.
func (c *call) review(d *accounts.Directory, then *caller) error {
	if then == nil {
		_, err := c.judge(d, nil)
		return err
	}
	now, err := c.judge(d, &then.volume.Name)
	if err == nil && (now.volume.Number != then.volume.Number || c.rule.standing && now.right != then.right || then.right >= access.MayRead && now.right < access.MayRead) {
		return errChanged
	}
	return err
}

// volumeIn returns the volume that a request names, if any.
func volumeIn(message any) string {
	switch m := message.(type) {
	case interface{ GetState() *pb.State }:
		return m.GetState().GetVolume()
	case interface{ GetVolume() string }:
		return m.GetVolume()
	}
	return ""
}

func (c *call) RecvMsg(message any) error {
	in := &request{message: message, largest: c.rule.largestRequest()}
	done := c.share.Receiving()
	err := c.ServerStream.RecvMsg(in)
	if done(); err != nil {
		return err
	} else if in.err != nil {
		return in.err
	}
	name := volumeIn(message)
	if who := c.allowed.Load(); who != nil {
		if name != "" && name != who.volume.Name {
			return wire.ErrMalformed
		}
		return nil
	}
	if c.single && in.size > heavyRequest {
		if err := c.share.Heavy(c.Context()); err != nil {
			return err
		}
	}
	who, err := c.decide(&name)
	if err == nil {
		c.allowed.Store(who)
	}
	return err
}

func (c *call) SendMsg(message any) error {
	if c.allowed.Load() == nil {
		return errUnchecked
	} else if err := c.Context().Err(); err != nil {
		return err
	} else if c.rule.standing {
		defer c.share.Rest()
	}
	defer c.share.Sending()()
	return c.ServerStream.SendMsg(message)
}

// A request is decoded only if it is small enough. It keeps its own error,
// which gRPC would report as the server's fault.
type request struct {
	message       any
	largest, size int
	err           error
}

type requestCodec struct{ encoding.CodecV2 }

func newRequestCodec() requestCodec { return requestCodec{encoding.GetCodecV2(protocodec.Name)} }

func (c requestCodec) Unmarshal(data mem.BufferSlice, into any) error {
	r := into.(*request)
	if r.size = data.Len(); r.size > r.largest {
		r.err = fmt.Errorf("%w: %d bytes, where this call takes %d", errTooLarge, r.size, r.largest)
	} else if c.CodecV2.Unmarshal(data, r.message) != nil {
		r.err = wire.ErrMalformed
	}
	return nil
}
