package server_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"os"

	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/server"
)

// A program can run a server of its own, and talk to any through package rpc.
func Example() {
	data, err := os.MkdirTemp("", "data")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(data) }()
	s, err := server.Open(data, server.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = s.Close() }()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	go func() { _ = s.Serve(l) }()

	key, err := rpc.LoadKey(s.AdminKeyPath())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println((&rpc.Dialer{Address: l.Addr().String(), Key: key}).Login(context.Background()))
	// Output: admin <nil>
}
