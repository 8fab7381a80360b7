package index_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/caravanfs/caravanfs/index"
)

func ExampleBuild() {
	device, err := os.MkdirTemp("", "device")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(device) }()
	if err := os.WriteFile(filepath.Join(device, "notes.txt"), []byte("hello"), 0o644); err != nil {
		log.Fatal(err)
	}

	report, err := index.Build(context.Background(), device, index.Options{})
	if err != nil {
		log.Fatal(err)
	}
	built, err := index.Load(report.Index)
	if err != nil {
		log.Fatal(err)
	}
	for i := range built.Len() {
		fmt.Println(built.Entry(i).Path, built.Entry(i).Size)
	}
	// Output: notes.txt 5
}
