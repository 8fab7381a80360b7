package crowd

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

const (
	// Each user has leastHosts, or as many more as it takes to need only mostUsers.
	leastHosts, mostUsers = 5, 200
	// atOnce is how many clients connect at a time.
	atOnce = 32
)

// A Server is one that the crowd may add users and volumes to.
type Server struct {
	Address string
	// Admin is the key of its administrator.
	Admin *rpc.Key
}

// A Crowd is clients of some new volumes.
type Crowd struct{ clients []*client }

// Gather connects clients to new volumes, as many to each, and as new users.
func (s Server) Gather(ctx context.Context, clients, volumes int) (*Crowd, error) {
	return s.gather(ctx, clients, volumes, max(leastHosts, clients/mostUsers))
}

func (s Server) gather(ctx context.Context, clients, volumes, ofUser int) (*Crowd, error) {
	conn, err := (&rpc.Dialer{Address: s.Address, Key: s.Admin}).Dial(ctx, transport.DeadAfter)
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()
	var (
		accounts = pb.NewAccountsClient(conn)
		c        = &Crowd{make([]*client, clients/volumes*volumes)}
		joining  errgroup.Group
	)
	joining.SetLimit(atOnce)
	for members := range slices.Chunk(c.clients, clients/volumes) {
		name := rand.Text()
		if err == nil {
			_, err = accounts.CreateVolume(ctx, &pb.CreateVolumeRequest{Volume: name})
		}
		var dialer *rpc.Dialer
		for i := 0; i < len(members) && err == nil; i++ {
			if i%ofUser == 0 {
				dialer, err = s.addWriter(ctx, accounts, name)
			}
			if dialer := dialer; err == nil {
				joining.Go(func() (err error) {
					members[i], err = connect(ctx, dialer, name)
					return err
				})
			}
		}
	}
	if err = errors.Join(err, joining.Wait()); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (s Server) addWriter(ctx context.Context, accounts pb.AccountsClient, volume string) (*rpc.Dialer, error) {
	key, err := rpc.NewKey(rand.Text(), s.Admin.Server)
	if err == nil {
		_, err = accounts.AddUser(ctx, &pb.AddUserRequest{User: key.User, Key: key.Public()})
	}
	if err == nil {
		_, err = accounts.SetRight(ctx, &pb.SetRightRequest{Volume: volume, User: key.User, Right: pb.Right_RIGHT_WRITE})
	}
	return &rpc.Dialer{Address: s.Address, Key: key}, err
}

// Close ends the connections.
func (c *Crowd) Close() {
	for _, one := range c.clients {
		if one != nil {
			_ = one.conn.Close()
		}
	}
}
