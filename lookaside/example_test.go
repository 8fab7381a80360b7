package lookaside_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"testing/fstest"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/lookaside/device"
)

func ExampleSet() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	key := filepath.Join(dir, "KEY")
	if err := os.CopyFS(key, fstest.MapFS{"notes.txt": {Data: []byte("hello")}}); err != nil {
		log.Fatal(err)
	} else if _, err := index.Build(ctx, key, index.Options{}); err != nil {
		log.Fatal(err)
	}

	sources := lookaside.NewSet(lookaside.Options{StateDir: dir, Open: device.Open})
	defer func() { _ = sources.Close() }()
	if err := sources.Include(ctx, key); err != nil {
		log.Fatal(err)
	}
	for _, source := range sources.List() {
		fmt.Println(source.Kind, source.State, source.Entries)
	}
	// Output: index ready 1
}
