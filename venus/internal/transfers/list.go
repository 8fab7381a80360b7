package transfers

import (
	"cmp"
	"context"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/net/transport"
)

const (
	// mostListed bounds each list, and so the cost of watching a long queue.
	mostListed = 100

	waitsItsTurn = "its turn has not come"
	isPaused     = "paused"
)

// Transfers describes both queues. It never waits for the network.
func (d *Dispatcher) Transfers(context.Context) (api.Transfers, error) {
	t := api.Transfers{Paused: d.Parts.Uploader.Brake.On(), Limits: d.limits()}
	t.Uploads, t.Up = d.uploads(t.Paused)
	t.Downloads, t.Down = d.downloads(t.Paused)
	if files, bytes := d.Parts.Golden.Count(); files > 0 {
		if moving, _ := d.Parts.Steward.Undelivered(); moving > 0 {
			// What is owed is among the uploads.
			owed, owedBytes := d.Parts.View.Outbox.Owed()
			t.Golden = api.Holding{Files: int64(max(0, files-owed)), Bytes: max(0, bytes-owedBytes)}
		}
	}
	return t, nil
}

func (d *Dispatcher) uploads(paused bool) ([]api.Transfer, api.Flow) {
	queue := d.Parts.View.Outbox.Queue(mostListed)
	flow := api.Flow{Count: queue.Entries, BytesLeft: queue.Bytes}
	stopped := ""
	if paused {
		stopped = isPaused
	} else if problem := d.Parts.Syncer.Stopped(); problem != nil {
		stopped = problem.Error()
	} else if queue.Entries > 0 {
		flow.Rate = int64(d.Parts.Uploader.Rate())
	}
	list := make([]api.Transfer, len(queue.Front))
	var ahead int64
	for i, p := range queue.Front {
		t := &list[i]
		*t = api.Transfer{Path: d.pathOf(p.Op().Node, p.Path()), Bytes: p.Bytes, SentBytes: p.Sent}
		flow.BytesLeft -= p.Sent
		if t.Waiting = cmp.Or(p.Blocked, stopped); t.Waiting != "" {
			continue
		}
		if ahead > 0 && !p.Moving {
			t.Waiting = waitsItsTurn
		}
		ahead += p.Bytes - p.Sent
		t.SecondsLeft = transport.Seconds(ahead, float64(flow.Rate))
	}
	flow.SecondsLeft = transport.Seconds(flow.BytesLeft, float64(flow.Rate))
	return list, flow
}

func (d *Dispatcher) downloads(paused bool) ([]api.Transfer, api.Flow) {
	all := d.Fetcher.Downloads()
	flow, list := api.Flow{Count: len(all)}, []api.Transfer{}
	if len(all) > 0 && (all[0].Moving || !paused) {
		flow.Rate = int64(d.Parts.Meter.Estimate().Rate)
	}
	for _, file := range all {
		ahead := flow.BytesLeft
		flow.BytesLeft += file.Asked
		if len(list) == mostListed {
			continue
		}
		t := api.Transfer{
			Path: d.pathOf(file.Node, "…"), Bytes: file.Content.Size, SentBytes: d.Parts.Cache.Present(file.Content),
		}
		switch {
		case file.Moving:
		case paused:
			t.Waiting = isPaused
		default:
			t.Waiting = waitsItsTurn
		}
		if t.Waiting != isPaused {
			t.SecondsLeft = transport.Seconds(ahead+t.Bytes-t.SentBytes, float64(flow.Rate))
		}
		list = append(list, t)
	}
	flow.SecondsLeft = transport.Seconds(flow.BytesLeft, float64(flow.Rate))
	return list, flow
}
