package client_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/caravanfs/caravanfs/client"
)

// A program can wait until the work in a mount is on the server.
func ExampleFind() {
	mount, _, err := client.Find("/home/ana/work/thesis")
	if err != nil {
		log.Fatal(err)
	}
	status, err := mount.Sync(context.Background(), 10*time.Minute)
	if err != nil {
		log.Fatalf("%d changes are only on this host: %v", status.Pending, err)
	}
	fmt.Println(status.Conflicts, "conflicts")
}
