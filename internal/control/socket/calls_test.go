package socket

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func serve(t *testing.T, table Table[string]) Dialer {
	t.Helper()
	var s Server
	table.Offer(&s, "state")
	path := filepath.Join(t.TempDir(), "control.sock")
	if err := s.Listen(path); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return Address{Path: path, Owner: os.Geteuid()}
}

func TestReplyArrivesBesideAnError(t *testing.T) {
	table := Table[string]{}
	join := NewCall(table, "join", func(state string, _ context.Context, name string) (string, error) {
		return state + "/" + name, errors.New("half done")
	})
	reply, err := join(t.Context(), serve(t, table), "caf\xe9")
	if reply != "state/caf\xe9" || err == nil || err.Error() != "half done" {
		t.Errorf("got %q and %v", reply, err)
	}
}

func TestEmptyListsStayLists(t *testing.T) {
	type inner struct{ Names []string }
	type outer struct {
		Empty, Full    []inner
		Present, Unset *inner
	}
	table := Table[string]{}
	ask := NewQuery(table, "ask", func(string, context.Context) (outer, error) {
		return outer{Full: []inner{{}}, Present: &inner{}}, nil
	})
	reply, err := ask(t.Context(), serve(t, table))
	text, _ := json.Marshal(reply)
	const want = `{"Empty":[],"Full":[{"Names":[]}],"Present":{"Names":[]},"Unset":null}`
	if err != nil || string(text) != want {
		t.Errorf("got %s and %v", text, err)
	}
}

func TestHangingUpEndsTheAnswer(t *testing.T) {
	table, ended := Table[string]{}, make(chan struct{})
	wait := NewStream(table, "wait", func(_ string, ctx context.Context, n int, emit func(int) error) error {
		defer close(ended)
		err := emit(n)
		<-ctx.Done()
		return err
	})
	enough := errors.New("enough")
	if err := wait(t.Context(), serve(t, table), 1, func(int) error { return enough }); !errors.Is(err, enough) {
		t.Errorf("got %v", err)
	}
	<-ended
}

func TestCallThatTheDaemonLacksSaysToMountAgain(t *testing.T) {
	newer := NewAction(Table[string]{}, "newer", func(string, context.Context, int) error { return nil })
	err := newer(t.Context(), serve(t, Table[string]{}), 1)
	if err == nil || !strings.Contains(err.Error(), "too old for this command") {
		t.Errorf("got %v", err)
	}
}
