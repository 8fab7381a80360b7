package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/net/logins"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// A serverTarget is a command about a server.
type serverTarget struct {
	*target
	address, keyFile string
	key              *rpc.Key
	conn             *transport.Conn
	// volume is in place of conn, after aboutVolume.
	volume *remote.Client
}

// withServerFlags gives cmd the flags that every command about a server has.
func withServerFlags(cmd *cobra.Command) *serverTarget {
	t := &serverTarget{target: newTarget(cmd)}
	cmd.Flags().StringVar(&t.address, "server", "", "the server's `HOST:PORT` (default: that of the last cfs login)")
	cmd.Flags().StringVar(&t.keyFile, "key", "", "the key `FILE`, unless cfs login has remembered one")
	return t
}

// aboutServer also connects to the server for the command's body.
func aboutServer(cmd *cobra.Command) *serverTarget {
	t := withServerFlags(cmd)
	t.around = func(body func() error) error { return t.connected(t.ctx, body) }
	return t
}

// aboutVolume is aboutServer for a long job on one volume, which the first argument starts with.
// The job gets a client that outlasts breaks in the link.
func aboutVolume(cmd *cobra.Command) *serverTarget {
	t := withServerFlags(cmd)
	t.around = func(body func() error) (err error) {
		if err := t.resolve(); err != nil {
			return err
		}
		name := t.args[0][:strings.IndexAny(t.args[0]+"/", "/@")]
		t.volume, err = remote.Connect(t.ctx, rpc.Dialer{Address: t.address, Key: t.key}, name, remote.Patience)
		if errors.Is(err, remote.ErrOffline) {
			return t.unreachable(err)
		} else if err != nil {
			return about(t.address, err)
		}
		defer t.volume.Close()
		return body()
	}
	return t
}

// resolve settles the address and the key.
func (t *serverTarget) resolve() (err error) {
	t.address = cmp.Or(t.address, logins.Last())
	if t.address == "" {
		return cli.Usagef("name the server with --server HOST:PORT, or run cfs login")
	}
	t.address, err = rpc.ParseAddresses(t.address)
	if err != nil {
		return cli.Usage(err)
	}
	t.key, err = logins.Key(t.address, t.keyFile)
	return err
}

func (t *serverTarget) unreachable(why error) error {
	return fmt.Errorf("%s: %w; check the address, and that cfs serve is running", t.address, why)
}

// connected runs do with a connection, and puts the server's errors into plain words.
func (t *serverTarget) connected(ctx context.Context, do func() error) (err error) {
	if err := t.resolve(); err != nil {
		return err
	}
	t.conn, err = (&rpc.Dialer{Address: t.address, Key: t.key}).Dial(ctx, transport.DeadAfter)
	if errors.Is(err, transport.ErrWrongServer) {
		return fmt.Errorf("%s: %w", t.address, err)
	} else if err != nil {
		return t.unreachable(err)
	}
	defer func() { _ = t.conn.Close() }()
	err = do()
	answer, fromServer := errors.AsType[serverError](err)
	if !fromServer {
		return err
	} else if ctx.Err() != nil {
		return ctx.Err()
	}
	words := answer.GRPCStatus().Message()
	switch answer.GRPCStatus().Code() {
	case codes.Unavailable, codes.Canceled:
		words = "the call was cut off (" + words + ")"
	case codes.Internal, codes.DataLoss:
		words = "the server failed: " + words
	}
	return fmt.Errorf("%s: %s", t.address, strings.Replace(err.Error(), answer.Error(), words, 1))
}

type serverError interface {
	error
	GRPCStatus() *status.Status
}

func (t *serverTarget) accounts() pb.AccountsClient   { return pb.NewAccountsClient(t.conn) }
func (t *serverTarget) upkeep() pb.UpkeepClient       { return pb.NewUpkeepClient(t.conn) }
func (t *serverTarget) retention() pb.RetentionClient { return pb.NewRetentionClient(t.conn) }

// receive passes on the messages of a stream, whose opening gave err. The stream must have at least one.
func receive[T any](stream grpc.ServerStreamingClient[T], err error, take func(*T)) error {
	silence := io.EOF
	err = remote.Each(stream, err, func(message *T) error {
		take(message)
		silence = nil
		return nil
	})
	return cmp.Or(err, silence)
}

// receiveAll returns all the messages of a stream, whose opening gave err.
func receiveAll[T any](stream grpc.ServerStreamingClient[T], err error) (all []*T, _ error) {
	err = remote.Each(stream, err, func(message *T) error {
		all = append(all, message)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return all, nil
}
