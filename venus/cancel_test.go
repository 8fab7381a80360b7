package venus

import (
	"context"
	"errors"
	"testing"
)

func TestRenamingAHardLinkOverWhatReplacedItsTwin(t *testing.T) {
	ctx, world := context.Background(), newWorld(t)
	ana := world.host("ana")
	ana.Disconnect()
	must(t, ana.write("a", []byte("linked")))
	file, err := ana.find(ctx, "a")
	must(t, err)
	_, err = ana.Tree().Link(file.Handle, RootHandle, "b")
	must(t, errors.Join(err, ana.write("tmp", []byte("saved")), ana.rename(ctx, "tmp", "a", Replace), ana.rename(ctx, "b", "a", Replace)))
	ana.sync()
	world.host("ben").expect(map[string]string{"a": "linked"})
}
