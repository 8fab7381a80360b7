package feed

import (
	"reflect"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

func TestEachListenerGetsInOrderTheEventsOfItsOwnTime(t *testing.T) {
	event := func(id uint64) Event { return Event{{New: &volume.Node{ID: volume.ID{Counter: id}}}} }
	var f Feed
	f.Publish(event(1))
	early := f.Listen()
	f.Publish(event(2))
	late := f.Listen()
	f.Publish(event(3))
	early.Close()
	f.Publish(event(4))

	if got := early.Take(); !reflect.DeepEqual(got, []Event{event(2), event(3)}) {
		t.Errorf("the early listener got %v", got)
	}
	if got := late.Take(); !reflect.DeepEqual(got, []Event{event(3), event(4)}) {
		t.Errorf("the late listener got %v", got)
	}
	if again := late.Take(); len(again) > 0 {
		t.Errorf("it got %v twice", again)
	}
}

func TestOnlyAnEventWithChangesWakesAListener(t *testing.T) {
	var f Feed
	arrived := f.Listen().Arrived.Next()
	for _, e := range []Event{nil, {{}}} {
		f.Publish(e)
		woken := false
		select {
		case <-arrived:
			woken = true
		default:
		}
		if woken != (len(e) > 0) {
			t.Errorf("after %d changes, woken is %v", len(e), woken)
		}
	}
}
