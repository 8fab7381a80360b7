package rpc_test

import (
	"fmt"

	"github.com/caravanfs/caravanfs/rpc"
)

func ExampleParseAddress() {
	fmt.Println(rpc.ParseAddress("office"))
	// Output: office:7420 <nil>
}
