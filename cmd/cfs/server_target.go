package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// A serverTarget is the flags that every command about a server has, its
// output, and its connection.
type serverTarget struct {
	*target
	address, keyFile string
	key              *rpc.Key
	conn             *rpc.Conn
}

// aboutServer gives cmd those flags, and run as its body once the server is connected.
func aboutServer(cmd *cobra.Command, run func(*cobra.Command, *serverTarget, []string) error) *cobra.Command {
	t := &serverTarget{target: new(target)}
	t.addFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		t.out = cmd.OutOrStdout()
		return t.connected(cmd.Context(), func() error { return run(cmd, t, args) })
	}
	return cmd
}

func (t *serverTarget) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&t.address, "server", "", "the server's `HOST:PORT` (default: that of the last cfs login)")
	cmd.Flags().StringVar(&t.keyFile, "key", "", "the key `FILE`, unless cfs login has remembered one")
	cmd.Flags().BoolVar(&t.asJSON, "json", false, "report as JSON")
}

// aboutVolume is aboutServer for a long job on one volume, which the first argument starts with.
// The job gets a client that outlasts breaks in the link.
func aboutVolume(cmd *cobra.Command, run func(*cobra.Command, *target, *remote.Client, []string) error) *cobra.Command {
	t := &serverTarget{target: new(target)}
	t.addFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		t.out = cmd.OutOrStdout()
		if err := t.resolve(); err != nil {
			return err
		}
		name := args[0][:strings.IndexAny(args[0]+"/", "/@")]
		client, err := remote.Connect(cmd.Context(), rpc.Dialer{Address: t.address, Key: t.key}, name, remote.Patience)
		if errors.Is(err, remote.ErrOffline) {
			return t.unreachable(err)
		} else if err != nil {
			return fmt.Errorf("%s: %w", t.address, err)
		}
		defer client.Close()
		return run(cmd, t.target, client, args)
	}
	return cmd
}

// resolve settles the address and the key.
func (t *serverTarget) resolve() (err error) {
	t.address = cmp.Or(t.address, lastLogin())
	if t.address == "" {
		return cli.Usagef("name the server with --server HOST:PORT, or run cfs login")
	}
	t.address, err = rpc.ParseAddresses(t.address)
	if err != nil {
		return cli.Usagef("%w", err)
	}
	t.key, err = keyFor(t.address, t.keyFile)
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
	t.conn, err = (&rpc.Dialer{Address: t.address, Key: t.key}).Dial(ctx, rpc.DeadAfter)
	if errors.Is(err, rpc.ErrWrongServer) {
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

func (t *serverTarget) accounts() pb.AccountsClient { return pb.NewAccountsClient(t.conn) }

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
