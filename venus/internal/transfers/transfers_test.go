package transfers_test

import (
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/venus"
	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
	"github.com/caravanfs/caravanfs/venus/internal/testing/venustest"
)

func TestQueueSaysWhatWaitsAndWhy(t *testing.T) {
	v, ctx := venustest.New(t, "ana"), venustest.Patiently(t)
	h := v.Mount("ana")
	v.Eject()
	hosttest.Must(t, h.PauseTransfers(ctx, true))
	h.Write("notes", "12345")
	queue, err := h.Transfers(ctx)
	if err != nil || len(queue.Uploads) != 1 || queue.Uploads[0] != (api.Transfer{Path: "notes", Bytes: 5, Waiting: "paused"}) {
		t.Fatalf("the queue is %+v, %v", queue, err)
	}
	hosttest.Must(t, h.PauseTransfers(ctx, false))
	h.Visit()
	if queue, err := h.Transfers(ctx); err != nil || queue.Paused || len(queue.Uploads) > 0 {
		t.Errorf("after a sync the queue is %+v, %v", queue, err)
	}
}

func TestRemountKeepsTheLimitsButNotAPause(t *testing.T) {
	h, ctx := venustest.New(t, "ana").Mount("ana"), venustest.Patiently(t)
	_, errUp := h.Limit(ctx, api.LimitChange{SetUp: true, Limits: api.Limits{Up: 1 << 20}})
	_, errDown := h.Limit(ctx, api.LimitChange{SetDown: true, Limits: api.Limits{Down: 2 << 20}})
	hosttest.Must(t, errUp, errDown, h.PauseTransfers(ctx, true), h.Close())
	again, err := venus.Open(ctx, h.Options)
	hosttest.Must(t, err)
	defer func() { _ = again.Close() }()
	if got, err := again.Transfers(ctx); err != nil || got.Paused || got.Limits != (api.Limits{Up: 1 << 20, Down: 2 << 20}) {
		t.Errorf("the new mount has %+v, %v", got, err)
	}
}
